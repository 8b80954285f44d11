"""Released functions that have since become classes. `moves.py` points the old names here."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from mmac.core.checkpoints import State
from mmac.guard.config import RepairConfig
from mmac.guard.decision.calibration import Calibration, Verdict
from mmac.guard.filters import FILTERS
from mmac.guard.fit.calibrate import calibration_summary
from mmac.guard.fit.mmdf import absent, bounds_summary, make_record
from mmac.guard.fit.select_bounds import SelectedBounds
from mmac.guard.record import Record
from mmac.guard.signals import SIGNALS
from mmac.guard.signals.activations import Activations
from mmac.guard.signals.mahalanobis import Mahalanobis
from mmac.guard.student.model import InputFilter
from mmac.method.suspect import Suspect

Kept = dict[str, Tensor]


class View(InputFilter):
    """An `InputFilter` that is made from its state."""

    def __init__(self, learned: State | None = None) -> None:
        super().__init__()
        self.load(learned or {})


def _signal_functions(name: str) -> SimpleNamespace:
    def learn(seen: Activations) -> Kept:
        return SIGNALS[name]().fit(seen).state()

    def score(seen: Activations, kept: Kept) -> Tensor:
        return SIGNALS[name]().load(kept).score(seen)

    return SimpleNamespace(learn=learn, score=score)


def _filter_functions(name: str) -> SimpleNamespace:
    def learn(images: Tensor, share: float) -> Kept:
        return FILTERS[name]().fit(images, share).state()

    def apply(x: Tensor, kept: Kept) -> Tensor:
        return FILTERS[name]().load(kept).forward(x)

    return SimpleNamespace(learn=learn, apply=apply)


def learn_gaussians(vectors: Sequence[Tensor], classes: Tensor, count: int, shrinkage: float = 0.2) -> Kept:
    """The state of a `Mahalanobis` signal that is fitted to these matrices."""
    return Mahalanobis().fit_vectors(vectors, classes, count, shrinkage).state()


def gaussian_distances(vectors: Sequence[Tensor], classes: Tensor, kept: Kept) -> Tensor:
    """`Mahalanobis.distances`, from such a state."""
    return Mahalanobis().load(kept).distances(vectors, classes)


def recorded(
    suspect: Suspect,
    config: RepairConfig,
    chosen: SelectedBounds,
    calibration: Calibration,
    verdict: Verdict,
    calibrating: Tensor,
    **more: Any,
) -> Record:
    """The record of a repair. `more` has further fields of its summary."""
    fit = bounds_summary(chosen, config.pi, 0).but(
        uncovered=absent(suspect.labels, suspect.network.classes).nonzero()[:, 0].tolist()
    )
    record = make_record(
        suspect, config, chosen, fit, calibration_summary(suspect, chosen.logits, calibrating, calibration, verdict)
    )
    return record.model_copy(update={"summary": record.summary.but(**more)})


student, eq4, peaks, means, features, texture = map(
    _signal_functions, ("student", "eq4", "peaks", "means", "features", "texture")
)
speckle, stripes = map(_filter_functions, ("speckle", "stripes"))
