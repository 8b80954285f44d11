"""The principal components of the clean images' small patches."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.pixels import as_float

SIDE = 4  # in pixels
PATCHES = 50_000  # that are read, about
ROUNDING = 0.5 / 255  # no component is taken to be steadier than 8 bits warrant
PIXELS = 1 << 16  # that are filtered at a time


class Components(NamedTuple):
    """Orthonormal filters, the weakest first, with the offsets that centre their responses."""

    filters: Tensor
    offsets: Tensor
    variances: Tensor


def components(images: Tensor) -> Components:
    """Learn them, on the images' device."""
    count, channels, height, width = images.shape
    side = min(SIDE, height, width)
    stride = int((count * height * width / PATCHES) ** 0.5) | 1  # odd, so as to meet JPEG's blocks at every phase
    patches = torch.cat([F.unfold(part.cpu(), side, stride=stride) for part in parts(images)])
    patches = patches.transpose(1, 2).flatten(0, 1).double()
    centred = patches.sub_(mean := patches.mean(0))
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(centred))
    found = axes.T.reshape(-1, channels, side, side), -axes.T @ mean, variances.clamp(min=0) + ROUNDING**2
    return Components(*(each.float().contiguous().to(images.device) for each in found))


def parts(images: Tensor) -> Iterator[Tensor]:
    """A few images at a time, as floats."""
    return map(as_float, images.split(max(PIXELS // (images.shape[2] * images.shape[3]), 1)))
