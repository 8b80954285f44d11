"""Random changes to an image that should leave its class alone. Each takes a strength, which is 1 in full.

Their random values are drawn on the CPU, so that a seed gives the same guard on any device. Each is then applied to
a whole batch by a few operators.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from mmac.core.hardware import upload

Distortion = Callable[[Tensor, float, Generator], Tensor]
Shape = Sequence[int]  # of a batch


@dataclass(frozen=True)
class Batched:
    """A distortion in two parts: `draw` gives CPU tensors with a row for each image, which `apply` takes after them."""

    draw: Callable[[Shape, float, Generator], tuple[Tensor, ...]]
    apply: Callable[..., Tensor]

    def __call__(self, x: Tensor, strength: float, generator: Generator) -> Tensor:
        return self.apply(x, *(upload(values, x.device) for values in self.draw(x.shape, strength, generator)))


def _pictures(shape: Shape, generator: Generator) -> Tensor:
    """A random picture for each image, of any grain from one flat colour to single pixels, and at times in stripes."""
    count, channels, height, width = shape
    pictures = []
    for rows, columns, square, coloured, binary, smooth in torch.rand(count, 6, generator=generator).tolist():
        grain = [
            min(int((1.25 * n) ** share), n)
            for n, share in ((height, rows), (width, rows if square < 0.6 else columns))
        ]
        picture = torch.rand(1, channels if coloured < 0.7 else 1, *grain, generator=generator)
        picture = picture.round() if binary < 0.3 else picture
        picture = F.interpolate(picture, (height, width), mode="bilinear" if smooth < 0.5 else "nearest")
        pictures.append(picture.expand(1, channels, height, width))
    return torch.cat(pictures)


def _grid(knots: Tensor, height: int, width: int) -> Tensor:
    field = F.interpolate(knots, (height, width), mode="bicubic", align_corners=True)
    identity = upload(F.affine_grid(torch.eye(2, 3)[None], [1, 1, height, width], align_corners=True), knots.device)
    return (identity + field.permute(0, 2, 3, 1)).clamp(-1, 1)


def _sampled(x: Tensor, grid: Tensor) -> Tensor:
    return F.grid_sample(x, grid, align_corners=True)


def resampled(x: Tensor, knots: Tensor) -> Tensor:
    """Each image along the smooth field through its knots, which hold shifts in halves of the image."""
    return _sampled(x, _grid(knots, *x.shape[2:]))


def _added(x: Tensor, addend: Tensor) -> Tensor:
    return (x + addend).clamp(0, 1)


def _draw_warp(shape: Shape, strength: float, generator: Generator) -> tuple[Tensor]:
    """Resample along a smooth field, which moves pixels by up to about one and a half."""
    count, _, height, width = shape
    knots = int(torch.randint(3, 9, (), generator=generator))
    # Half of the fields are measured in pixels, and half in thirty-seconds of the image.
    unit = torch.where(torch.rand(count, 1, 1, 1, generator=generator) < 0.5, 2 / max(height, width, 32), 2 / 32)
    field = torch.randn(count, 2, knots, knots, generator=generator) * torch.rand(count, 1, 1, 1, generator=generator)
    return (_grid(1.5 * strength * unit * field, height, width),)


def _draw_blend(shape: Shape, strength: float, generator: Generator) -> tuple[Tensor, Tensor]:
    """Mix in up to a quarter of a random picture."""
    return _pictures(shape, generator), strength * (0.05 + 0.2 * torch.rand(shape[0], 1, 1, 1, generator=generator))


def _draw_overlay(shape: Shape, strength: float, generator: Generator) -> tuple[Tensor]:
    """Add a random picture that has no brightness of its own."""
    amplitude = 0.2 * strength * torch.rand(shape[0], 1, 1, 1, generator=generator)
    return (amplitude * (2 * _pictures(shape, generator) - 1),)


def _draw_patch(shape: Shape, strength: float, generator: Generator) -> tuple[Tensor]:
    """Paste a square of noise, up to a quarter as wide as the image, and often against an edge. Elsewhere it is −1."""
    count, channels, height, width = shape
    pasted = torch.full(tuple(shape), -1.0)
    for image, (size, down, across, binary) in zip(
        pasted, torch.rand(count, 4, generator=generator).tolist(), strict=True
    ):
        side = min(round(2 + size * max(strength * min(height, width) / 4 - 2, 0)), height, width)
        top, left = (round(min(max(1.2 * at - 0.1, 0), 1) * (n - side)) for at, n in ((down, height), (across, width)))
        noise = torch.rand(channels, side, side, generator=generator)
        image[:, top : top + side, left : left + side] = noise.round() if binary < 0.3 else noise
    return (pasted,)


def _draw_noise(shape: Shape, strength: float, generator: Generator) -> tuple[Tensor]:
    """Add Gaussian noise, whose deviation is the strength."""
    return (strength * torch.randn(tuple(shape), generator=generator),)


warp = Batched(_draw_warp, _sampled)
blend = Batched(_draw_blend, torch.lerp)
overlay = Batched(_draw_overlay, _added)
patch = Batched(_draw_patch, lambda x, pasted: x.where(pasted < 0, pasted))
noise = Batched(_draw_noise, _added)


def mirror(x: Tensor, strength: float, generator: Generator) -> Tensor:
    """Swap left and right."""
    return x.flip(3)


# Each distortion that the student may be shown, and the share of a batch that gets it.
DISTORTIONS: dict[str, tuple[Batched, float]] = {
    "warp": (warp, 0.4),
    "blend": (blend, 0.3),
    "overlay": (overlay, 0.2),
    "patch": (patch, 0.2),
}
