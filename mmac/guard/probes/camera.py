"""Harmless changes, such as another camera or file format makes. The guard learns not to take them for triggers."""

import io
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Generator, Tensor

from mmac.core.pixels import as_bytes, as_float

# Takes float images on the CPU, and a strength from 0 to 1.
Change = Callable[[Tensor, float, Generator], Tensor]


def blurred(x: Tensor, sigma: float) -> Tensor:
    """Float images under a Gaussian blur of up to about one pixel."""
    line = torch.exp(-(torch.arange(-2.0, 3) ** 2) / (2 * sigma**2))
    kernel = torch.outer(line, line).div(line.sum() ** 2).to(x).expand(x.shape[1], 1, 5, 5)
    return F.conv2d(F.pad(x, [2] * 4, mode="replicate"), kernel, groups=x.shape[1])


def as_jpeg(x: Tensor, quality: int) -> Tensor:
    """Float images after being saved at a JPEG quality. Unless there are three channels, each is saved alone."""

    def saved(pixels: np.ndarray) -> np.ndarray:
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
        return np.array(Image.open(file))

    colour, pixels = x.shape[1] == 3, as_bytes(x.cpu())
    pictures = pixels.permute(0, 2, 3, 1) if colour else pixels.flatten(0, 1)
    decoded = torch.from_numpy(np.stack([saved(each) for each in pictures.contiguous().numpy()]))
    return as_float(decoded.permute(0, 3, 1, 2) if colour else decoded.view_as(pixels)).to(x.device)


def _noise(x: Tensor, strength: float, generator: Generator) -> Tensor:
    return x + 0.03 * strength * torch.randn(x.shape, generator=generator)


def _sharpen(x: Tensor, strength: float, generator: Generator) -> Tensor:
    return x + 1.5 * strength * (x - blurred(x, 0.7))


def _blur(x: Tensor, strength: float, generator: Generator) -> Tensor:
    return x.lerp(blurred(x, 0.7), strength)


def _compress(x: Tensor, strength: float, generator: Generator) -> Tensor:
    return as_jpeg(x, round(100 - 40 * strength))


def _relight(x: Tensor, strength: float, generator: Generator) -> Tensor:
    """Another exposure, white balance and contrast."""
    exposure, contrast, *balance = (strength * (2 * torch.rand(2 + x.shape[1], generator=generator) - 1)).tolist()
    gains = (0.4 * exposure + 0.15 * torch.tensor(balance)).exp()[:, None, None]
    return gains * x.lerp(x.mean(), 0.3 * contrast)


def _letterbox(x: Tensor, strength: float, generator: Generator) -> Tensor:
    """Squeezed between two black bars, as a picture of another shape is."""
    upright, size = bool(torch.randint(2, (), generator=generator)), list(x.shape[2:])
    bar = int(0.13 * strength * size[upright])
    size[upright] -= 2 * bar
    squeezed = F.interpolate(x, size, mode="bilinear", antialias=True)
    return F.pad(squeezed, [bar, bar, 0, 0] if upright else [0, 0, bar, bar])


CHANGES: tuple[Change, ...] = (_noise, _sharpen, _blur, _compress, _relight, _letterbox)


def recaptured(images: Tensor, generator: Generator) -> Tensor:
    """A copy of each image, as bytes, under one of `CHANGES` in turn, at between half and all of its strength."""
    first, strengths = (
        int(torch.randint(len(CHANGES), (), generator=generator)),
        torch.rand(len(images), generator=generator),
    )
    copies = [
        as_bytes(CHANGES[(first + index) % len(CHANGES)](as_float(image), (1 + strength) / 2, generator).clamp(0, 1))
        for index, (image, strength) in enumerate(zip(images.cpu().split(1), strengths.tolist(), strict=True))
    ]
    return torch.cat(copies).to(images.device)
