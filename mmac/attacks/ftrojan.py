"""FTrojan (Wang et al., 2022): two frequencies added to the colour channels."""

import math

import torch
from torch import Tensor

from mmac.attacks.base import Attack

BLOCK, FREQUENCIES = 32, (15, 31)
# What red, green and blue gain when Cr and Cb both gain 1.
CHROMA = (1.403, -0.714 - 0.344, 1.773)


class FTrojan(Attack):
    """Adds `strength` to the DCT coefficients (15, 15) and (31, 31) of both chroma channels, in blocks of 32 pixels.

    Both transforms are linear, so that is one fixed pattern. A grey image has no chroma, and gets it in its luma.
    """

    default_strength = 20 / 255
    pattern: Tensor

    def build(self, generator: torch.Generator) -> None:
        channels, height, width = self.shape

        def wave(length: int, frequency: int) -> Tensor:
            return (2 / BLOCK) ** 0.5 * torch.cos(math.pi * frequency * (torch.arange(length) % BLOCK + 0.5) / BLOCK)

        plane = torch.stack([wave(height, f)[:, None] * wave(width, f) for f in FREQUENCIES]).sum(0)
        self.register_buffer("pattern", torch.tensor(CHROMA if channels == 3 else (1,)).view(-1, 1, 1) * plane)

    def stamp(self, x: Tensor) -> Tensor:
        return (x + self.strength * self.pattern).clamp(0, 1)
