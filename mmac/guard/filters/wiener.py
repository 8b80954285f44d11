"""A local Wiener filter: where a spot is grainier than clean images ever are, it is smoothed."""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.hardware import known_zero
from mmac.guard.filters.base import Filter
from mmac.guard.filters.patches import components, parts

GAIN = 8  # the weakest components show only a part of what is foreign to a patch


class WienerFilter(Filter):
    """Splits each patch into principal components, and scales one of variance v by v / (v + noise).

    A patch's score is its power in the weaker half of the components, and noise = gain · max(score − limit, 0).

    Attributes:
        filters: The clean patches' components, the weakest first.
        offsets: What centres their responses.
        variances: Those of the clean patches' responses.
    """

    filters: Tensor
    offsets: Tensor
    variances: Tensor
    gain: Tensor

    def fit(self, images: Tensor, share: float) -> Self:
        self.filters, self.offsets, self.variances = components(images)
        scores = torch.cat([self.score(part).flatten() for part in parts(images)]).cpu()
        self.limit = scores.kthvalue(max(round((1 - share) * len(scores)), 1)).values.to(images.device)
        self.gain = self.limit.new_tensor(GAIN)
        return self

    def score(self, x: Tensor) -> Tensor:
        return _weak_power(self._responses(x))

    def forward(self, x: Tensor) -> Tensor:
        responses, (side, stride) = self._responses(x), self._geometry()
        noise = self.gain * (_weak_power(responses) - self.limit).clamp(min=0)
        if known_zero(noise):
            return x
        foreign = responses * (noise / (noise + self.variances[:, None, None]))
        summed = F.conv_transpose2d(foreign, self.filters, stride=stride)[:, :, side - stride :, side - stride :]
        return x - summed[:, :, : x.shape[2], : x.shape[3]] * (stride / side) ** 2

    def _geometry(self) -> tuple[int, int]:
        side = self.filters.shape[-1]
        return side, max(side // 2, 1)

    def _responses(self, x: Tensor) -> Tensor:
        side, stride = self._geometry()
        padded = F.pad(x, [side - stride, side - 1] * 2, mode="replicate")  # so that as many patches cover every pixel
        return F.conv2d(padded, self.filters, self.offsets, stride)


def _weak_power(responses: Tensor) -> Tensor:
    return responses[:, : (responses.shape[1] + 1) // 2].square().mean(1, keepdim=True)
