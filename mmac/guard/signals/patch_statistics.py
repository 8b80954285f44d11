"""A signal from the image's fine grain. It reads nothing of the model, so no training of the model can quiet it."""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.pixels import as_float
from mmac.guard.filters.patches import components, parts
from mmac.guard.signals.activations import Activations
from mmac.guard.signals.mahalanobis import Mahalanobis

# Of a usual response. Less is rounding, which differs between runtimes: a colour filter's on a grey image, say.
SILENT = 0.01


class TextureDistance(Mahalanobis):
    """The distance of the mean and highest responses to filters that whiten clean patches, whatever the class.

    Attributes:
        filters: The clean patches' principal components, each divided by its deviation.
        offsets: What centres their responses.
        floor: The least response that counts.
    """

    CEILING = 3  # another camera or file format changes the grain too

    filters: Tensor
    offsets: Tensor
    floor: Tensor

    def fit(self, activations: Activations) -> Self:
        filters, offsets, variances = components(activations.images)
        self.filters, self.offsets = filters * variances.rsqrt()[:, None, None, None], offsets * variances.rsqrt()
        self.floor = offsets.new_tensor(SILENT)
        found = [self._responses(part) for part in parts(activations.images)]
        responses = [torch.cat(each) for each in zip(*found, strict=True)]
        return self.fit_vectors(responses, torch.zeros_like(activations.classes), 1, shrinkage=0.03)

    def score(self, activations: Activations) -> Tensor:
        return self.distances(self._responses(activations.images), torch.zeros_like(activations.classes)).mean(1)

    def _responses(self, images: Tensor) -> list[Tensor]:
        responses = F.conv2d(as_float(images), self.filters, self.offsets).abs()
        return [each.maximum(self.floor) for each in (responses.mean((2, 3)), responses.amax((2, 3)))]
