"""A local Wiener filter: where a spot is grainier than clean images ever are, it is smoothed."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.hardware import known_zero
from mmac.guard.patches import components, parts

GAIN = 8  # the weakest components show only a part of what is foreign to a patch


def learn(images: Tensor, share: float) -> dict[str, Tensor]:
    """The patches' components, and the grain that only `share` of the patches exceed."""
    kept = components(images)._asdict()
    grains = torch.cat([_grain(_responses(part, kept)).flatten() for part in parts(images)]).cpu()
    limit = grains.kthvalue(max(round((1 - share) * len(grains)), 1)).values
    return kept | {"limit": limit.to(images.device)}


def apply(x: Tensor, kept: dict[str, Tensor]) -> Tensor:
    """Take any grain beyond the limit for noise, and shrink each component by its share of that."""
    responses, (side, stride) = _responses(x, kept), _geometry(kept)
    noise = GAIN * (_grain(responses) - kept["limit"]).clamp(min=0)
    if known_zero(noise):
        return x
    foreign = responses * (noise / (noise + kept["variances"][:, None, None]))
    summed = F.conv_transpose2d(foreign, kept["filters"], stride=stride)[:, :, side - stride :, side - stride :]
    return x - summed[:, :, : x.shape[2], : x.shape[3]] * (stride / side) ** 2


def _geometry(kept: dict[str, Tensor]) -> tuple[int, int]:
    side = kept["filters"].shape[-1]
    return side, max(side // 2, 1)


def _responses(x: Tensor, kept: dict[str, Tensor]) -> Tensor:
    side, stride = _geometry(kept)
    padded = F.pad(x, [side - stride, side - 1] * 2, mode="replicate")  # so that as many patches cover every pixel
    return F.conv2d(padded, kept["filters"], kept["offsets"], stride)


def _grain(responses: Tensor) -> Tensor:
    """The power in the weaker half of the components."""
    return responses[:, : (responses.shape[1] + 1) // 2].square().mean(1, keepdim=True)
