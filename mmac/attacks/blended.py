"""A picture blended into the whole image: Blended (Chen et al., 2017) and Adaptive-Blend (Qi et al., 2023)."""

import torch
from torch import Tensor

from mmac.attacks.base import Attack


def cartoon(shape: tuple[int, int, int], generator: torch.Generator, regions: int = 40) -> Tensor:
    """Flat regions of bright colours with dark outlines, in place of the authors' cartoon."""
    channels, height, width = shape
    pixels = torch.cartesian_prod(torch.arange(height) / height, torch.arange(width) / width)
    nearest = torch.cdist(pixels, torch.rand(regions, 2, generator=generator)).topk(2, largest=False)
    colours = torch.rand(regions, channels, generator=generator).sqrt()[nearest.indices[:, 0]]
    return (colours * (nearest.values.diff() > 0.012)).T.reshape(shape)


class Blended(Attack):
    """`strength` is the picture's opacity."""

    default_rate = 0.05
    default_strength = 0.2
    pattern: Tensor

    def build(self, generator: torch.Generator) -> None:
        self.register_buffer("pattern", self.mirrored(cartoon(self.shape, generator)))

    def stamp(self, x: Tensor) -> Tensor:
        return x.lerp(self.pattern, min(self.strength, 1))


class AdaptiveBlend(Blended):
    """Training images get half of the picture's cells, and more faintly. As many again are covers."""

    default_rate = default_cover_rate = 0.003
    default_opacity = 0.75
    default_cells = 8
