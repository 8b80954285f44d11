"""What every rule is: it turns the scorer's output into verdicts, by thresholds that clean images set."""

from typing import NamedTuple, Self

from torch import Tensor

from mmac.core.checkpoints import State
from mmac.guard.config import DecisionConfig
from mmac.guard.decision.calibration import Calibration, Verdict
from mmac.guard.decision.mmdf import Detector
from mmac.guard.decision.scorer import Scored
from mmac.guard.fitted import Fitted
from mmac.guard.probes.targets import Probes


class CleanScores(NamedTuple):
    """What a rule is calibrated on.

    Attributes:
        scored: Every clean image.
        labels: Their classes.
        statistics: Their Eq. 4, under the bounds alone.
        calibrating: Indices of the distinct ones that nothing was learned from. They alone set thresholds.
        copies: A harmlessly changed copy of each of those, if the rule asks for them.
    """

    scored: Scored
    labels: Tensor
    statistics: Tensor
    calibrating: Tensor
    copies: Scored | None = None


class Outliers(NamedTuple):
    """For each clean image, whether it scores like a triggered one, and whether it therefore sets no threshold."""

    named: Tensor
    excluded: Tensor


class Budget(NamedTuple):
    """The share of right answers that a rule changes at most, in the mean over clean sets: in all, and by class."""

    overall: float
    by_class: list[float]


class FlagThreshold(Calibration):
    """The threshold on the guard's score. Called with the original and bounded logits, it answers as MMDF.

    Args:
        scores: The guard's, of the calibration images.
        statistics: Their Eq. 4.
        config: The options.
    """

    def __init__(self, scores: Tensor, statistics: Tensor, config: DecisionConfig) -> None:
        super().__init__(scores, config)
        self.mmdf = Detector(statistics, config)

    def forward(self, original: Tensor, bounded: Tensor) -> Verdict:
        return self.mmdf(original, bounded)


class Rule(Fitted):
    """Decides which inputs are flagged and which answers change.

    Attributes:
        covered: For each class, whether its answers are checked.
        flags: The threshold for a flag, and the p-values.
    """

    covered: Tensor
    flags: FlagThreshold

    def __init__(self, config: DecisionConfig) -> None:
        super().__init__()
        self.config = config

    def fit(self, probes: Probes, covered: Tensor, typical_margin: float) -> Self:
        """Take in what the probes found about the target class, and which classes have clean images."""
        raise NotImplementedError

    @property
    def watched(self) -> list[int]:
        """The classes whose answers it checks more strictly."""
        raise NotImplementedError

    def logit_bias(self, probes: Probes, typical_margin: float) -> Tensor:
        """What the student adds to each logit: a little below 0 for a suspected target."""
        raise NotImplementedError

    def calibrate(self, clean: CleanScores) -> Outliers:
        """Set the thresholds."""
        raise NotImplementedError

    def budget(self, clean: CleanScores, outliers: Outliers) -> Budget | None:
        """What it can promise after being calibrated on these images, if anything."""
        return None

    def forward(self, scored: Scored) -> Verdict:
        """The verdict on each row."""
        raise NotImplementedError

    def state(self) -> dict[str, Tensor]:
        flags = self.flags
        return super().state() | {"scores": flags.scores, "statistics": flags.mmdf.scores, "threshold": flags.threshold}

    def load(self, state: State) -> Self:
        self.flags = FlagThreshold(state["scores"], state["statistics"], self.config)
        self.flags.threshold = state.get("threshold", self.flags.threshold)
        return super().load({name: state[name] for name in state.keys() - {"scores", "statistics", "threshold"}})
