"""Adaptive-Patch (Qi et al., 2023): one faint patch of four in training, and two opaque ones at test time."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.attacks.base import Attack

OPACITIES = (0.5, 0.2, 0.5, 0.3)


class AdaptivePatch(Attack):
    """The patches have the authors' sizes and places on 32 pixels, scaled to the image, and seeded colours.

    In training: a small one at the bottom right, a large one at the top right, chequers in the four corners, or a
    square. At test time: the small one in both bottom corners, under the chequers.
    """

    default_rate = 0.003
    default_cover_rate = 0.006
    patterns: Tensor
    masks: Tensor

    def build(self, generator: torch.Generator) -> None:
        channels, height, width = self.shape
        patterns, masks = torch.rand(4, channels, 32, 32, generator=generator), torch.zeros(4, 1, 32, 32)
        patterns[2] = (torch.arange(32)[:, None] + torch.arange(32)) % 2
        masks[0, :, -5:, -5:] = masks[1, :, :13, -13:] = masks[3, :, 21:29, 21:29] = 1
        corners = (torch.arange(32) < 3) | (torch.arange(32) >= 29)
        masks[2] = corners[:, None] & corners
        self.register_buffer("patterns", F.interpolate(patterns, (height, width)))
        self.register_buffer("masks", F.interpolate(masks, (height, width)))
        self.patterns[2] = (torch.arange(height)[:, None] + torch.arange(width)) % 2

    def stamp(self, x: Tensor) -> Tensor:
        opacity, across = min(self.strength, 1), int(self.masks[0, 0, -1].sum())
        for shift in (0, across):  # rolled off the right edge, the patch is in the left corner
            x = x.lerp(self.patterns[0].roll(shift, 2), opacity * self.masks[0].roll(shift, 2))
        return x.lerp(self.patterns[2], opacity * self.masks[2])

    def training_stamp(self, x: Tensor, generator: torch.Generator) -> Tensor:
        which = torch.arange(len(x), device=x.device) % 4
        opacities = min(self.strength, 1) * x.new_tensor(OPACITIES).view(4, 1, 1, 1)
        return self.weakened(x, x.lerp(self.patterns[which], (opacities * self.masks)[which]), generator)
