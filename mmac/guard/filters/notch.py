"""A notch filter: a frequency that stands far above the rest of an image's spectrum is taken out."""

import math
from typing import Self

import torch
from torch import Tensor

from mmac.core.hardware import known_zero
from mmac.guard.filters.base import Filter
from mmac.guard.filters.patches import ROUNDING, parts

CONTENT = 0.75  # the strongest frequencies, up to this share of the power, are the picture itself and always pass
PLAINEST = 0.7  # an image is judged as if it had at least this much of the usual detail


class NotchFilter(Filter):
    """Scales a frequency by 1 / (1 + (2e)⁴), where e = max(score / limit − 1, 0).

    So one is hardly touched just beyond the limit, halved at one and a half times it, and gone at twice. Its score is
    its amplitude over the usual one, divided by that ratio's level in the whole spectrum, or in its own row or column,
    which one straight edge raises whole.

    Attributes:
        c, h, w: The Hartley transform along the channels, the height and the width.
        usual: Each frequency's mean amplitude in clean images.
        fine: 1 for a frequency that may be touched, and else 0.
        plainest: The least level that a whole spectrum is taken to have.
    """

    c: Tensor
    h: Tensor
    w: Tensor
    usual: Tensor
    fine: Tensor
    plainest: Tensor

    def fit(self, images: Tensor, share: float) -> Self:
        self.c, self.h, self.w = (_hartley(n).to(images.device) for n in images.shape[1:])
        total = torch.stack([_amplitudes(self._transform(part)).sum(0) for part in parts(images)]).sum(0)
        self.usual, self.plainest = (total / len(images) + ROUNDING).contiguous(), total.new_tensor(PLAINEST)
        ordered = self.usual.flatten().cpu().sort(descending=True).values
        power = ordered[1:].square().cumsum(0)  # but for the mean brightness
        self.fine = (self.usual < float(ordered[int((power <= CONTENT * power[-1:]).sum())])).float()
        highest = torch.cat([self.score(part).amax((1, 2, 3)) for part in parts(images)])
        self.limit = highest.cpu().quantile(1 - share).clamp(min=1).to(images.device)
        return self

    def score(self, x: Tensor) -> Tensor:
        return self._prominence(self._transform(x))

    def forward(self, x: Tensor) -> Tensor:
        spectrum = self._transform(x)
        excess = (self._prominence(spectrum) / self.limit - 1).clamp(min=0)
        if known_zero(excess):
            return x
        passed = 1 / (1 + (2 * excess).square().square())
        return x - self._transform(spectrum * (1 - passed))

    def _transform(self, x: Tensor) -> Tensor:
        """Across the channels too, which parts brightness from colour."""
        planes = self.h @ (x @ self.w)
        return (self.c @ planes.flatten(2)).reshape_as(planes)

    def _prominence(self, spectrum: Tensor) -> Tensor:
        relative = _amplitudes(spectrum) / self.usual
        logs, whole = (relative + 0.1).log(), relative.mean((2, 3), keepdim=True).maximum(self.plainest)
        level = logs.mean(2, keepdim=True).exp().maximum(logs.mean(3, keepdim=True).exp()).maximum(whole)
        return self.fine * relative / level


def _hartley(n: int) -> Tensor:
    """Fourier's transform in real numbers, as a matrix: it is its own inverse, and any runtime can multiply."""
    angles = 2 * math.pi / n * torch.outer(torch.arange(n), torch.arange(n)).double()
    return ((angles.cos() + angles.sin()) / n**0.5).float()


def _amplitudes(spectrum: Tensor) -> Tensor:
    """A frequency's power is shared, by its phase, among the four entries at ± its row and ± its column."""
    power = spectrum.square()
    for axis in (2, 3):
        power = power + power.flip(axis).roll(1, axis)
    return (power / 4 + 1e-12).sqrt()
