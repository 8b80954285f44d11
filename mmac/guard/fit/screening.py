"""Fitting the distance signals to a clean set that may hold a few triggered images."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from mmac.core.aliases import renamed_arguments
from mmac.guard.signals import DISTANCES
from mmac.guard.signals.activations import Activations
from mmac.guard.signals.base import Signal, robust_scale

FOLDS = 4
# The share of the images that each round trusts. Triggered images that are learned from hide one another, so the
# first cut is deep, and the second lets back all but the farthest.
TRUSTED = (0.8, 0.95)


class Screened(NamedTuple):
    """Which images to learn from, and the signals that were fitted to them.

    Attributes:
        trusted: For each image, whether the model gets it right and it is no outlier.
        ordinary: Whether it is no outlier.
        signals: By name. Their unit comes from out-of-fold scores, which are like those of new images.
    """

    trusted: Tensor
    ordinary: Tensor
    signals: dict[str, Signal]


@renamed_arguments(seen="activations")
def screen(activations: Activations, right: Tensor, names: Collection[str]) -> Screened:
    """Leave out the images that the model gets wrong, and those that are farthest from the rest.

    Args:
        activations: Of the images for the fit.
        right: For each, whether the model gives it its label.
        names: The distance signals to fit.
    """
    trusted, ordinary, scores = right, right, {}
    for share in TRUSTED if names else ():
        scores = {name: _out_of_fold(DISTANCES[name], activations, trusted) for name in names}
        far = torch.stack([(each - robust_scale(each)[0]) / robust_scale(each)[1] for each in scores.values()]).amax(0)
        ordinary = far <= float(far[right].cpu().quantile(share, interpolation="higher"))
        trusted = right & ordinary
    learning = activations.take(trusted)
    signals = {name: DISTANCES[name]().fit(learning).standardise(scores[name]) for name in names}
    return Screened(trusted, ordinary, signals)


def fit_on_all(kind: type[Signal], activations: Activations) -> Signal:
    """A signal that is fitted without screening, which would narrow the channels that rare clean images drive."""
    everyone = torch.ones_like(activations.classes, dtype=torch.bool)
    return kind().fit(activations).standardise(_out_of_fold(kind, activations, everyone))


def _out_of_fold(kind: type[Signal], activations: Activations, trusted: Tensor) -> Tensor:
    scores, folds = (
        activations.logits.new_empty(len(trusted)),
        torch.arange(len(trusted), device=trusted.device) % FOLDS,
    )
    for fold in range(min(FOLDS, len(trusted))):
        others = trusted & (folds != fold)
        signal = kind().fit(activations.take(others if others.any() else trusted))
        for part in (folds == fold).nonzero()[:, 0].split(16):
            scores[part] = signal.score(activations.take(part))
    return scores
