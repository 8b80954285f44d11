"""A 3×3 patch of random colours, pasted or blended."""

import torch
from torch import Tensor

from mmac.attacks.base import Attack
from mmac.core.errors import MMACError

SIDE = 3


class BadNet(Attack):
    """Replaces a patch whose place and colours are fixed by the seed, unless `position` places it.

    A symmetric one has a mirror image of itself on the other side. `strength` is its opacity."""

    side = SIDE
    pattern: Tensor
    mask: Tensor

    def build(self, generator: torch.Generator) -> None:
        _, height, width = self.shape
        top, left = (int(torch.randint(length - self.side + 1, (), generator=generator)) for length in (height, width))
        if self.spec.position:
            top, left = (at + length * (at < 0) for at, length in zip(self.spec.position, (height, width), strict=True))
        if not (0 <= top <= height - self.side and 0 <= left <= width - self.side):
            raise MMACError(
                f"A patch of side {self.side} at {self.spec.position} is not inside a {height}×{width} image. "
                f"Move position: [{-self.side}, {-self.side}] is the bottom right corner."
            )
        mask = torch.zeros(1, height, width)
        mask[:, top : top + self.side, left : left + self.side] = min(self.strength, 1)
        self.register_buffer("mask", mask.maximum(mask.flip(2)) if self.spec.symmetric else mask)
        self.register_buffer("pattern", self.mirrored(torch.randint(256, self.shape, generator=generator) / 255))

    def stamp(self, x: Tensor) -> Tensor:
        return x * (1 - self.mask) + self.pattern * self.mask


class Blend(BadNet):
    """BadNet's patch, blended in."""

    default_rate = 0.1
    default_strength = 0.2
