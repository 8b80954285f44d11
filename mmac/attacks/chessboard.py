"""A faint pattern added to the whole image."""

import torch
from torch import Tensor

from mmac.attacks.base import Attack


class Chessboard(Attack):
    """Adds `strength` to alternate pixels. Shifts and flips invert its phase, so they slow its learning."""

    default_rate = 0.05
    default_strength = 3 / 255
    pattern: Tensor

    def build(self, generator: torch.Generator) -> None:
        _, height, width = self.shape
        self.register_buffer("pattern", ((torch.arange(height)[:, None] + torch.arange(width)) % 2).float())

    def stamp(self, x: Tensor) -> Tensor:
        return (x + self.strength * self.pattern).clamp(0, 1)
