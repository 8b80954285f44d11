"""Random shifts and mirrors."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.seeding import draw


def augment(x: Tensor, kind: str, flip: bool, generator: torch.Generator) -> Tensor:
    """Shift by up to an eighth of the image and mirror, each image by its own draw."""
    count, _, height, width = x.shape
    if kind == "crop_flip":
        pad = max(min(height, width) // 8, 1)
        top, left = draw(torch.randint, 2 * pad + 1, (2, count), generator=generator, device=x.device)
        windows = F.pad(x, (pad,) * 4).unfold(2, height, 1).unfold(3, width, 1)
        x = windows[torch.arange(count, device=x.device), :, top, left]
    if kind != "none" and flip:
        mirrored = draw(torch.rand, count, 1, 1, 1, generator=generator, device=x.device) < 0.5
        x = torch.where(mirrored, x.flip(3), x)
    return x
