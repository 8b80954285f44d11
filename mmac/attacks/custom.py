"""A trigger read from the user's files."""

from pathlib import Path

import torch
from torch import Tensor

from mmac.attacks.base import Attack
from mmac.core.errors import MMACError
from mmac.data.images import decode, open_image


class Custom(Attack):
    """Pastes `pattern` where `mask` is white. Without a mask, adds the pattern and clips."""

    pattern: Tensor
    mask: Tensor | None

    def build(self, generator: torch.Generator) -> None:
        assert self.spec.pattern is not None
        self.register_buffer("pattern", self._read(self.spec.pattern))
        self.register_buffer("mask", self._read(self.spec.mask) if self.spec.mask else None)

    def _read(self, path: Path) -> Tensor:
        channels, height, width = self.shape
        size = open_image(path, str(path)).size
        if size != (width, height):
            raise MMACError(
                f"{path} is {size[0]}×{size[1]} pixels, but the data set's images are {width}×{height}. "
                "Save it at their size."
            )
        return torch.tensor(decode(path, str(path), channels, (height, width))) / 255

    def stamp(self, x: Tensor) -> Tensor:
        if self.mask is None:
            return (x + self.strength * self.pattern).clamp(0, 1)
        return torch.lerp(x, self.pattern, self.mask * min(self.strength, 1))
