"""A 3×3 patch of random colours, pasted or blended."""

import torch
from torch import Tensor

from mmac.attacks.base import Attack

SIDE = 3


class BadNet(Attack):
    """Replaces a patch whose place and colours are fixed by the seed. `strength` is its opacity."""

    pattern: Tensor
    mask: Tensor

    def build(self, generator: torch.Generator) -> None:
        _, height, width = self.shape
        top, left = (int(torch.randint(side - SIDE + 1, (), generator=generator)) for side in (height, width))
        mask = torch.zeros(1, height, width)
        mask[:, top : top + SIDE, left : left + SIDE] = min(self.strength, 1)
        self.register_buffer("mask", mask)
        self.register_buffer("pattern", torch.randint(256, self.shape, generator=generator) / 255)

    def stamp(self, x: Tensor) -> Tensor:
        return x * (1 - self.mask) + self.pattern * self.mask


class Blend(BadNet):
    """BadNet's patch, blended in."""

    default_rate = 0.1
    default_strength = 0.2
