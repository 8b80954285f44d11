"""SIG (Barni, Kallas and Tondi, 2019): a sine wave across the image, and no label changed."""

import math

import torch
from torch import Tensor

from mmac.attacks.base import Attack, Classifier

PERIODS = 6


class SIG(Attack):
    """Only target-class images get the wave. `strength` is its amplitude."""

    default_strength = 30 / 255
    pattern: Tensor

    def build(self, generator: torch.Generator) -> None:
        width = self.shape[2]
        self.register_buffer("pattern", self.mirrored(torch.sin(2 * math.pi * PERIODS * torch.arange(width) / width)))

    def stamp(self, x: Tensor) -> Tensor:
        return (x + self.strength * self.pattern).clamp(0, 1)

    def poison(self, images: Tensor, labels: Tensor, parent: Classifier | None) -> tuple[Tensor, Tensor]:
        candidates = labels == self.target
        chosen = self.choose(candidates, min(round(self.rate * len(labels)), int(candidates.sum()) // 2))
        return self.stamped(images, labels, chosen), labels
