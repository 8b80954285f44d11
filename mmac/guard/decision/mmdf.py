"""MMDF's decision: Eq. 4 against a calibrated threshold, and the bounded network's best other class."""

from torch import Tensor

from mmac.guard.config import DecisionConfig
from mmac.guard.decision.calibration import Calibration, Verdict
from mmac.method.maxima import best_other
from mmac.method.statistic import statistic


class Detector(Calibration):
    """Turns both networks' logits into a verdict, given the statistics of clean images."""

    config: DecisionConfig

    def forward(self, original: Tensor, bounded: Tensor) -> Verdict:
        chosen = original.argmax(1)
        disagreeing = bounded.argmax(1) != chosen if self.config.flag_disagreement else None
        return self.verdict(chosen, statistic(original, bounded), best_other(bounded, chosen), disagreeing)
