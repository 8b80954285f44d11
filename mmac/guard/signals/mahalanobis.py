"""Signals that measure how far an image's activations are from those of its predicted class."""

import re
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from mmac.core.checkpoints import State
from mmac.guard.signals.activations import Activations, last_third
from mmac.guard.signals.base import Signal
from mmac.guard.signals.gaussian import TiedGaussian, signed_root


class Mahalanobis(Signal):
    """The mean, over some layers, of the log Mahalanobis distance from the predicted class (Lee et al., NeurIPS 2018).

    Attributes:
        rows: For each class, its row in the Gaussians' centres. Classes without images share the last.
        gaussians: One for each of the matrices that `vectors` gives.
    """

    rows: Tensor
    gaussians: Sequence[TiedGaussian]

    def vectors(self, activations: Activations) -> list[Tensor]:
        """The matrices to compare, with a row for each image."""
        raise NotImplementedError

    def fit(self, activations: Activations) -> Self:
        return self.fit_vectors(self.vectors(activations), activations.classes, activations.logits.shape[1])

    def score(self, activations: Activations) -> Tensor:
        return self.distances(self.vectors(activations), activations.classes).mean(1)

    def fit_vectors(self, vectors: Sequence[Tensor], classes: Tensor, count: int, shrinkage: float = 0.2) -> Self:
        """Fit a Gaussian to each matrix, whose rows are images of `classes`, of which the model has `count`."""
        present, groups = classes.cpu().unique(return_inverse=True)
        rows = torch.full((count,), len(present)).index_put((present,), torch.arange(len(present)))
        self.rows = rows.to(classes.device)
        self._set_gaussians([TiedGaussian().fit(each, groups, shrinkage) for each in vectors])
        return self

    def distances(self, vectors: Sequence[Tensor], classes: Tensor) -> Tensor:
        """The logarithm of the squared distance, with a column for each matrix."""
        rows = self.rows[classes]
        found = [gaussian.distance(each, rows) for gaussian, each in zip(self.gaussians, vectors, strict=True)]
        return (torch.stack(found, 1) + 1e-12).log()

    def spread_along(self, direction: Tensor, layer: int, vectors: Tensor, classes: Tensor) -> Tensor:
        """The root mean square of one matrix's projections on a direction, each taken from its class's centre."""
        residuals = signed_root(vectors) - self.gaussians[layer].centres[self.rows[classes]]
        return (residuals @ direction).square().mean().sqrt()

    def class_centres(self) -> Tensor:
        """A row for each class, with the centres of all the matrices side by side."""
        return torch.cat([each.centres for each in self.gaussians], 1)[self.rows]

    def state(self) -> dict[str, Tensor]:
        numbered = {f"{i}_{name}": t for i, each in enumerate(self.gaussians) for name, t in each.state().items()}
        return super().state() | numbered

    def load(self, state: State) -> Self:
        gaussians = [TiedGaussian() for name in state if name.endswith("_centres")]
        for name, tensor in state.items():
            if numbered := re.fullmatch(r"(\d+)_(\w+)", name):
                setattr(gaussians[int(numbered[1])], numbered[2], tensor)
            else:
                setattr(self, name, tensor)
        self._set_gaussians(gaussians)
        return self

    def _set_gaussians(self, gaussians: list[TiedGaussian]) -> None:
        self.add_module("gaussians", nn.ModuleList(gaussians))


class PeakDistance(Mahalanobis):
    """Each channel's highest activation, at every site. A patch makes unusual peaks, even where it moves no mean."""

    def vectors(self, activations: Activations) -> list[Tensor]:
        return activations.peaks


class MeanDistance(Mahalanobis):
    """Each channel's mean activation, in the last third of the sites. A trigger that covers the image moves them."""

    def vectors(self, activations: Activations) -> list[Tensor]:
        return activations.means[last_third(len(activations.means)) :]


class FeatureDistance(Mahalanobis):
    """The vector that the last layer reads. A trigger reaches its class by other features than that class's own."""

    def vectors(self, activations: Activations) -> list[Tensor]:
        return [activations.features]
