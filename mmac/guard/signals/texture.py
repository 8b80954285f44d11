"""The image's fine grain. It asks nothing of the model, so no training can quiet it."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.pixels import as_float
from mmac.guard.patches import components, parts
from mmac.guard.signals import gaussian
from mmac.guard.signals.seen import Kept, Seen

# Another camera or file format changes the grain too. So this signal is capped below a usual threshold.
CEILING = 3
# Of a usual response. Less is rounding, which differs between runtimes: a colour filter's on a grey image, say.
SILENT = 0.01


def learn(seen: Seen) -> Kept:
    """Filters that whiten the clean images' patches, and Gaussians of how strongly an image excites each."""
    filters, offsets, variances = components(seen.images)
    kept = {"filters": filters * variances.rsqrt()[:, None, None, None], "offsets": offsets * variances.rsqrt()}
    found = [_responses(part, kept) for part in parts(seen.images)]
    responses = [torch.cat(each) for each in zip(*found, strict=True)]
    return kept | gaussian.learn(responses, torch.zeros_like(seen.classes), 1, shrinkage=0.03)


def score(seen: Seen, kept: Kept) -> Tensor:
    """The log distance of the filters' mean responses, plus that of their highest."""
    return gaussian.distances(_responses(seen.images, kept), torch.zeros_like(seen.classes), kept).mean(1)


def _responses(images: Tensor, kept: Kept) -> list[Tensor]:
    responses = F.conv2d(as_float(images), kept["filters"], kept["offsets"]).abs()
    return [each.clamp(min=SILENT) for each in (responses.mean((2, 3)), responses.amax((2, 3)))]
