"""Random changes to an image that should leave its class alone. Each takes a strength, which is 1 in full."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from mmac.core.hardware import upload

Distortion = Callable[[Tensor, float, Generator], Tensor]


def _uniform(generator: Generator, like: Tensor, *shape: int) -> Tensor:
    return upload(torch.rand(shape, generator=generator), like.device)


def _pictures(x: Tensor, generator: Generator) -> Tensor:
    """A random picture for each image, of any grain from one flat colour to single pixels, and at times in stripes."""
    _, channels, height, width = x.shape
    pictures = []
    for rows, columns, square, coloured, binary, smooth in torch.rand(len(x), 6, generator=generator).tolist():
        grain = [
            min(int((1.25 * n) ** share), n)
            for n, share in ((height, rows), (width, rows if square < 0.6 else columns))
        ]
        picture = _uniform(generator, x, 1, channels if coloured < 0.7 else 1, *grain)
        picture = picture.round() if binary < 0.3 else picture
        picture = F.interpolate(picture, (height, width), mode="bilinear" if smooth < 0.5 else "nearest")
        pictures.append(picture.expand(1, channels, height, width))
    return torch.cat(pictures)


def warp(x: Tensor, strength: float, generator: Generator) -> Tensor:
    """Resample along a smooth field, which moves pixels by up to about one and a half."""
    count, _, height, width = x.shape
    knots = int(torch.randint(3, 9, (), generator=generator))
    # Half of the fields are measured in pixels, and half in thirty-seconds of the image.
    unit = torch.where(torch.rand(count, 1, 1, 1, generator=generator) < 0.5, 2 / max(height, width, 32), 2 / 32)
    field = torch.randn(count, 2, knots, knots, generator=generator) * torch.rand(count, 1, 1, 1, generator=generator)
    return resampled(x, upload(1.5 * strength * unit * field, x.device))


def resampled(x: Tensor, knots: Tensor) -> Tensor:
    """Each image along the smooth field through its knots, which hold shifts in halves of the image."""
    height, width = x.shape[2:]
    field = F.interpolate(knots, (height, width), mode="bicubic", align_corners=True)
    identity = upload(F.affine_grid(torch.eye(2, 3)[None], [1, 1, height, width], align_corners=True), x.device)
    return F.grid_sample(x, (identity + field.permute(0, 2, 3, 1)).clamp(-1, 1), align_corners=True)


def blend(x: Tensor, strength: float, generator: Generator) -> Tensor:
    """Mix in up to a quarter of a random picture."""
    return x.lerp(_pictures(x, generator), strength * (0.05 + 0.2 * _uniform(generator, x, len(x), 1, 1, 1)))


def overlay(x: Tensor, strength: float, generator: Generator) -> Tensor:
    """Add a random picture that has no brightness of its own."""
    amplitude = 0.2 * strength * _uniform(generator, x, len(x), 1, 1, 1)
    return (x + amplitude * (2 * _pictures(x, generator) - 1)).clamp(0, 1)


def patch(x: Tensor, strength: float, generator: Generator) -> Tensor:
    """Paste a square of noise, up to a quarter as wide as the image, and often against an edge."""
    x, (channels, height, width) = x.clone(), x.shape[1:]
    for image, (size, down, across, binary) in zip(x, torch.rand(len(x), 4, generator=generator).tolist(), strict=True):
        side = min(round(2 + size * max(strength * min(height, width) / 4 - 2, 0)), height, width)
        top, left = (round(min(max(1.2 * at - 0.1, 0), 1) * (n - side)) for at, n in ((down, height), (across, width)))
        noise = _uniform(generator, x, channels, side, side)
        image[:, top : top + side, left : left + side] = noise.round() if binary < 0.3 else noise
    return x


def noise(x: Tensor, strength: float, generator: Generator) -> Tensor:
    """Add Gaussian noise, whose deviation is the strength."""
    return (x + upload(strength * torch.randn(x.shape, generator=generator), x.device)).clamp(0, 1)


def mirror(x: Tensor, strength: float, generator: Generator) -> Tensor:
    """Swap left and right."""
    return x.flip(3)


# Each distortion that the student may be shown, and the share of a batch that gets it.
DISTORTIONS: dict[str, tuple[Distortion, float]] = {
    "warp": (warp, 0.4),
    "blend": (blend, 0.3),
    "overlay": (overlay, 0.2),
    "patch": (patch, 0.2),
}
