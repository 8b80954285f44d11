"""Finding images that are nearly the same, such as the frames of one video, or a file saved twice."""

from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.pixels import as_float

SIDE = 32  # at which images are compared
SHIFT = 2  # pixels of that size, by which a copy may have moved each way
NEAR = 0.085  # the distance within which two are copies, as a share of the median distance between images
BLOCK = 512  # images that are compared with the others at a time
SHIFTED_UP_TO = 5000  # images. With more, only copies that have not moved are sought, which is 25 times as fast


def distinct_images(images: Tensor) -> Tensor:
    """The indices, on the CPU, of the images that are no near-copy of an earlier one.

    Thumbnails are compared after their brightness and contrast are made equal, also when mirrored or slightly shifted.
    """
    size = min(images.shape[2], SIDE), min(images.shape[3], SIDE)
    small = torch.cat([F.adaptive_avg_pool2d(as_float(part.cpu()), size) for part in images.split(64)])
    reach = SHIFT * (min(size) == SIDE and len(images) <= SHIFTED_UP_TO)
    centred = _thumbnails(small, reach, 0, 0)
    radius = NEAR * float(F.pdist(centred[:: -(-len(images) // BLOCK)]).nanmedian().nan_to_num()) + 1e-3
    copied, shifts = torch.zeros(len(images), dtype=torch.bool), range(-reach, reach + 1)
    for view, down, across in product((small, small.flip(3)), shifts, shifts):
        moved = _thumbnails(view, reach, down, across)
        for start in range(0, len(images), BLOCK):
            near = torch.cdist(centred[start : start + BLOCK], moved[: start + BLOCK]) <= radius
            copied[start : start + BLOCK] |= near.tril(start - 1).any(1)
    return (~copied).nonzero()[:, 0]


def _thumbnails(small: Tensor, reach: int, down: int, across: int) -> Tensor:
    """The middle of each image, moved by so many pixels, as a vector with a mean of 0 and a length of 1."""
    middle = F.pad(small, [-reach - across, across - reach, -reach - down, down - reach])
    pooled = (F.avg_pool2d(middle, 2) if min(small.shape[2:]) == SIDE else middle).flatten(1)
    return F.normalize(pooled - pooled.mean(1, keepdim=True), eps=0.01)
