"""A notch filter: a frequency that stands far above the rest of an image's spectrum is taken out."""

import math

import torch
from torch import Tensor

from mmac.core.hardware import known_zero
from mmac.guard.patches import ROUNDING, parts

CONTENT = 0.75  # the strongest frequencies, up to this share of the power, are the picture itself and always pass
PLAINEST = 0.7  # an image is judged as if it had at least this much of the usual detail


def learn(images: Tensor, share: float) -> dict[str, Tensor]:
    """Each frequency's usual amplitude, and the peak that only `share` of the images exceed."""
    kept = {axis: _hartley(n).to(images.device) for axis, n in zip(("c", "h", "w"), images.shape[1:], strict=True)}
    total = torch.stack([_amplitudes(_transform(part, kept)).sum(0) for part in parts(images)]).sum(0)
    kept["usual"] = (total / len(images) + ROUNDING).contiguous()
    ordered = kept["usual"].flatten().cpu().sort(descending=True).values
    power = ordered[1:].square().cumsum(0)  # but for the mean brightness
    kept["fine"] = (kept["usual"] < float(ordered[int((power <= CONTENT * power[-1:]).sum())])).float()
    highest = torch.cat([_peaks(_transform(part, kept), kept).amax((1, 2, 3)) for part in parts(images)])
    return kept | {"limit": highest.cpu().quantile(1 - share).clamp(min=1).to(images.device)}


def apply(x: Tensor, kept: dict[str, Tensor]) -> Tensor:
    """A frequency is hardly touched just beyond the limit, halved at one and a half times it, and gone at twice."""
    spectrum = _transform(x, kept)
    excess = (_peaks(spectrum, kept) / kept["limit"] - 1).clamp(min=0)
    if known_zero(excess):
        return x
    passed = 1 / (1 + (2 * excess).square().square())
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
    """Against the image's whole spectrum, and against its own row and column, which one straight edge raises whole."""
    relative = _amplitudes(spectrum) / kept["usual"]
    logs, whole = (relative + 0.1).log(), relative.mean((2, 3), keepdim=True).clamp(min=PLAINEST)
    return (
        kept["fine"]
        * relative
        / logs.mean(2, keepdim=True).exp().maximum(logs.mean(3, keepdim=True).exp()).maximum(whole)
    )
