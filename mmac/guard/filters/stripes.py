"""A notch filter: a frequency that stands far above the rest of an image's spectrum is taken out."""

import math

import torch
from torch import Tensor

from mmac.guard.patches import ROUNDING, parts

PLAINEST = 0.7  # an image is judged as if it had at least this much of the usual detail


def learn(images: Tensor, share: float) -> dict[str, Tensor]:
    """Each frequency's usual amplitude, and the peak that only `share` of the images exceed."""
    kept = {axis: _hartley(n).to(images.device) for axis, n in zip(("c", "h", "w"), images.shape[1:], strict=True)}
    total = torch.stack([_amplitudes(_transform(part, kept)).sum(0) for part in parts(images)]).sum(0)
    kept["usual"] = (total / len(images) + ROUNDING).contiguous()
    highest = torch.cat([_peaks(_transform(part, kept), kept).amax((1, 2, 3)) for part in parts(images)])
    return kept | {"limit": highest.cpu().quantile(1 - share).clamp(min=1).to(images.device)}


def apply(x: Tensor, kept: dict[str, Tensor]) -> Tensor:
    """A frequency is cut by the fourth power of its excess, so a strong one ends below the limit and not at it."""
    spectrum = _transform(x, kept)
    passed = (kept["limit"] / _peaks(spectrum, kept).maximum(kept["limit"])).square().square()
    return x - _transform(spectrum * (1 - passed), kept)


def _hartley(n: int) -> Tensor:
    """Fourier's transform in real numbers, as a matrix: it is its own inverse, and any runtime can multiply."""
    angles = 2 * math.pi / n * torch.outer(torch.arange(n), torch.arange(n)).double()
    return ((angles.cos() + angles.sin()) / n**0.5).float()


def _transform(x: Tensor, kept: dict[str, Tensor]) -> Tensor:
    """Across the channels too, which parts brightness from colour."""
    planes = kept["h"] @ (x @ kept["w"])
    return (kept["c"] @ planes.flatten(2)).reshape_as(planes)


def _amplitudes(spectrum: Tensor) -> Tensor:
    """A frequency's power is shared, by its phase, among the four entries at ± its row and ± its column."""
    power = spectrum.square()
    for axis in (2, 3):
        power = power + power.flip(axis).roll(1, axis)
    return (power / 4 + 1e-12).sqrt()


def _peaks(spectrum: Tensor, kept: dict[str, Tensor]) -> Tensor:
    relative = _amplitudes(spectrum) / kept["usual"]
    return relative / relative.mean((2, 3), keepdim=True).clamp(min=PLAINEST)
