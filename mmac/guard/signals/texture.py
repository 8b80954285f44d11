"""The image's fine grain. It asks nothing of the model, so no training can quiet it."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.pixels import as_float
from mmac.guard.signals import gaussian
from mmac.guard.signals.seen import Kept, Seen

# Another camera or file format changes the grain too. So this signal is capped below a usual threshold.
CEILING = 3
SIDE = 4  # of the patches, in pixels
PATCHES = 50_000  # that the filters are learned from, about
ROUNDING = 0.5 / 255  # no filter is more sensitive than 8 bits warrant
PIXELS = 1 << 16  # that are filtered at a time


def learn(seen: Seen) -> Kept:
    """Filters that whiten the clean images' patches, and Gaussians of how strongly an image excites each."""
    count, channels, height, width = seen.images.shape
    side = min(SIDE, height, width)
    stride = int((count * height * width / PATCHES) ** 0.5) | 1  # odd, so as to meet JPEG's blocks at every phase
    patches = F.unfold(as_float(seen.images.cpu()), side, stride=stride).transpose(1, 2).flatten(0, 1).double()
    centred = patches - patches.mean(0)
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(centred))
    filters = (axes * (variances.clamp(min=0) + ROUNDING**2).rsqrt()).T
    kept = {"filters": filters.reshape(-1, channels, side, side), "offsets": -filters @ patches.mean(0)}
    kept = {name: tensor.float().contiguous().to(seen.images.device) for name, tensor in kept.items()}
    parts = [_responses(part, kept) for part in seen.images.split(max(PIXELS // (height * width), 1))]
    responses = [torch.cat(each) for each in zip(*parts, strict=True)]
    return kept | gaussian.learn(responses, torch.zeros_like(seen.classes), 1, shrinkage=0.03)


def score(seen: Seen, kept: Kept) -> Tensor:
    """The log distance of the filters' mean responses, plus that of their highest."""
    return gaussian.distances(_responses(seen.images, kept), torch.zeros_like(seen.classes), kept).mean(1)


def _responses(images: Tensor, kept: Kept) -> list[Tensor]:
    responses = F.conv2d(as_float(images), kept["filters"], kept["offsets"]).abs()
    return [responses.mean((2, 3)), responses.amax((2, 3))]
