"""A matched filter for the triggers that the searches found."""

from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor

from mmac.guard.signals.activations import Activations
from mmac.guard.signals.base import Signal
from mmac.guard.signals.gaussian import signed_root
from mmac.guard.signals.mahalanobis import Mahalanobis


def _late_means(activations: Activations) -> list[Tensor]:
    return activations.means[4 * len(activations.means) // 5 :]


class TriggerLikeness(Signal):
    """How far an image's late channel means lie from its class's, in the direction that a found trigger moves them.

    That is Fisher's discriminant between a suspected class's clean images and others that the trigger sends there.
    A distance spreads such a shift over all the channels, and may lose it. Until `contrast`, the signal is 0.

    Attributes:
        directions: A column for each suspected class. An image scores its highest projection.
        origins: The projections of each class's clean mean.
    """

    directions: Tensor
    origins: Tensor

    def contrast(self, clean: Activations, fooled: Mapping[int, Activations]) -> Self:
        """Fit it to clean images and, by suspected class, to images of other classes with a trigger on them."""
        model = Mahalanobis().fit_vectors(vectors := _late_means(clean), clean.classes, clean.logits.shape[1])
        columns = []
        for target, stamped in fooled.items():
            hits, parts = stamped.classes == target, []
            for layer, (gaussian, shifted) in enumerate(zip(model.gaussians, _late_means(stamped), strict=True)):
                # The clean images' mean counts as one more hit, so that there is a direction without any.
                mean = torch.cat([signed_root(shifted[hits]), gaussian.centres[-1:]]).mean(0)
                direction = gaussian.discriminant(mean - gaussian.centres[model.rows[target]])
                parts.append(direction / (model.spread_along(direction, layer, vectors[layer], clean.classes) + 1e-12))
            columns.append(torch.cat(parts))
        self.directions = torch.stack(columns, 1)
        self.origins = model.class_centres() @ self.directions
        return self

    def score(self, activations: Activations) -> Tensor:
        if not hasattr(self, "directions"):
            return torch.zeros_like(activations.logits[:, 0])
        projections = signed_root(torch.cat(_late_means(activations), 1)) @ self.directions
        return (projections - self.origins[activations.classes]).amax(1)
