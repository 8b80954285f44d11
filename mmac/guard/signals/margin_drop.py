"""Signals that compare the original network's margin with a repaired one's."""

from typing import Self

from torch import Tensor

from mmac.guard.signals.activations import Activations
from mmac.guard.signals.base import Signal
from mmac.method.maxima import margin
from mmac.method.statistic import statistic


class BoundedMarginDrop(Signal):
    """The paper's Eq. 4: the original margin less the bounded one. It costs a third pass through the network."""

    def score(self, activations: Activations) -> Tensor:
        assert activations.bounded is not None
        return statistic(activations.logits, activations.bounded)


class StudentMarginDrop(Signal):
    """Eq. 4 against the student: share · original margin − student's margin, both for the original's class.

    Attributes:
        share: How much of a clean image's margin the student usually keeps.
    """

    share: Tensor

    def fit(self, activations: Activations) -> Self:
        original, student = _margins(activations)
        self.share = (student.sum() / original.sum().clamp(min=1e-6)).clamp(0.3, 1)
        return self

    def score(self, activations: Activations) -> Tensor:
        original, student = _margins(activations)
        return self.share * original - student


def _margins(activations: Activations) -> tuple[Tensor, Tensor]:
    assert activations.repaired is not None
    classes = activations.classes
    return margin(activations.logits, classes), margin(activations.repaired, classes)
