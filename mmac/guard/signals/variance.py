"""What BatchNorm's running variances tell about the trigger.

They were gathered on the training data, with its poison. So a channel that answers the trigger varied more in training
than it does on clean images (Zheng et al., NeurIPS 2022). An attacker can erase this trace, by gathering them again on
clean images.
"""

from collections.abc import Sequence
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.guard.signals.activations import Activations
from mmac.guard.signals.base import Signal
from mmac.guard.signals.gaussian import signed_root
from mmac.guard.signals.mahalanobis import Mahalanobis

ROUNDS, SLIGHT = 15, 0.02  # of reweighted least squares, and the residual below which all channels weigh alike
SHRINKAGE = 0.3
PRIOR = 2  # images' worth by which a class's spread is drawn to that of all


def explained_variances(variances: Sequence[Tensor], classes: Tensor) -> list[Tensor]:
    """For each layer, the share of each channel's running variance that clean images account for.

    The classes need not have been as common in training as they are here, and augmentation may widen a whole layer. So
    the running variances are regressed on each class's, with an intercept for each layer. The fit is by least absolute
    deviations, which the few channels of a backdoor hardly move.

    Args:
        variances: `Activations.variances` of clean images.
        classes: Of those images.
    """
    members, widths = F.one_hot(classes.cpu().unique(return_inverse=True)[1]).double(), [v.shape[1] for v in variances]
    by_class = torch.cat([*variances], 1).cpu().double().T @ (members / members.sum(0))
    mean = by_class.mean(1)
    design = torch.cat([by_class - mean[:, None], torch.block_diag(*(mean.new_ones(n, 1) for n in widths))], 1)
    weights, ridge = torch.ones_like(mean), 1e-3 * torch.eye(design.shape[1])
    for _ in range(ROUNDS):
        weighted = design.T * weights
        explained = mean + design @ torch.linalg.solve(weighted @ design + ridge, weighted @ (1 - mean))
        weights = 1 / (1 - explained).abs().clamp(min=SLIGHT)
    return [*explained.clamp(min=1e-3).to(variances[0]).split(widths)]


class ExcessVariance(Signal):
    """How far an image drives the channels that varied more in training than clean images explain.

    That is Fisher's discriminant between the clean images and the training data. It needs no target class and no
    trigger. For a model without BatchNorm it is 0.

    Attributes:
        direction: A weight for each channel of the late layers.
        origins: The projection of each class's clean mean.
        spreads: By how much each class's clean projections scatter more than the others.
    """

    direction: Tensor
    origins: Tensor
    spreads: Tensor

    def fit(self, activations: Activations) -> Self:
        if not (variances := activations.variances):
            return self
        classes, count, parts = activations.classes, activations.logits.shape[1], []
        model = Mahalanobis().fit_vectors(variances, classes, count, SHRINKAGE)
        layers = zip(model.gaussians, variances, explained_variances(variances, classes), strict=True)
        for layer, (gaussian, each, explained) in enumerate(layers):
            clean = each.mean(0)
            direction = gaussian.discriminant((clean + 1 - explained).clamp(min=0).sqrt() - clean.sqrt())
            parts.append(direction / (model.spread_along(direction, layer, each, classes) + 1e-6))
        self.direction = torch.cat(parts)
        self.origins = model.class_centres() @ self.direction
        self.spreads = torch.ones_like(self.origins)
        squares, members = self.score(activations).square(), F.one_hot(classes, count).float()
        relative = squares / (squares.mean() + 1e-12)
        self.spreads = ((relative @ members + PRIOR) / (members.sum(0) + PRIOR)).clamp(min=1).sqrt()
        return self

    def score(self, activations: Activations) -> Tensor:
        if not hasattr(self, "direction"):
            return torch.zeros_like(activations.logits[:, 0])
        projections, classes = signed_root(torch.cat([*activations.variances], 1)) @ self.direction, activations.classes
        return (projections - self.origins[classes]) / self.spreads[classes]
