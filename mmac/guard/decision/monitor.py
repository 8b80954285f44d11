"""Watching a batch or a stream of verdicts for an attack, or for a change in the inputs."""

from collections import Counter, deque
from typing import Literal, NamedTuple

from mmac.core.errors import MMACError
from mmac.guard.decision.calibration import GuardVerdict
from mmac.guard.decision.thresholds import conformal_rank
from mmac.guard.record import Record

DOUBTFUL = 0.02  # the p-value at which an input counts as doubtful
ALARM = 0.001  # the chance of so many doubtful inputs among clean ones, at which the monitor speaks
ELSEWHERE = 0.01  # the same for the other classes, which tells a shift from an attack


class Drift(NamedTuple):
    """What a monitor makes of the inputs so far.

    Attributes:
        status: `attack` if far more inputs are doubtful than promised and the excess is in one class, `shift` if it is
            spread over the classes, and else `normal`.
        inputs: How many were counted.
        doubtful: How many of them have a p-value of at most 2%, or the least that the calibration can give.
        expected: How many would, of clean inputs.
        target: The class that is under attack.
        message: All this in words; empty if `normal`.
    """

    status: Literal["normal", "attack", "shift"]
    inputs: int
    doubtful: int
    expected: float
    target: int | None = None
    message: str = ""


class Monitor:
    """Counts doubtful inputs by the original model's answer. Made by `guard.monitor()`.

    Above the k-th largest of n calibration scores, the number of clean inputs is beta-binomial with parameters k and
    n + 1 − k, which allows for the luck of the calibration set. An alarm is a count whose chance is below 0.001.

    Args:
        record: The guard's.
        window: How many of the latest inputs count. None counts them all.
    """

    def __init__(self, record: Record, window: int | None = None) -> None:
        if window is not None and window < 1:
            raise MMACError(f"The window is {window}. Give a number of inputs, or None for all of them.")
        self.record, self.window = record, window
        self._count = record.summary.calibration_images
        self._rank = conformal_rank(self._count, DOUBTFUL)
        self._latest: deque[tuple[int, bool]] = deque()
        self._tally: Counter[tuple[int, bool]] = Counter()

    def update(self, verdict: GuardVerdict) -> Drift:
        """Count what `guard.predict` returned, and report on the whole window."""
        doubtful = verdict.p_value <= self._rank / (self._count + 1) + 1e-6
        inputs = list(zip(verdict.original.tolist(), doubtful.tolist(), strict=True))
        self._tally.update(inputs)
        if self.window is not None:
            self._latest.extend(inputs)
            self._tally.subtract([self._latest.popleft() for _ in range(len(self._latest) - self.window)])
        return self.report()

    def report(self) -> Drift:
        """What the inputs in the window show."""
        by_class = Counter({label: count for (label, doubtful), count in self._tally.items() if doubtful})
        inputs, doubtful = self._tally.total(), by_class.total()
        found = Drift("normal", inputs, doubtful, inputs * self._rank / (self._count + 1))
        if self._chance(doubtful, inputs) > ALARM:
            return found
        ((top, in_top),), counted = by_class.most_common(1), f"{doubtful:,} of {inputs:,} inputs are doubtful"
        counted += f", where about {found.expected:,.0f} were expected."
        others = inputs - in_top - self._tally[top, False]
        if 2 * in_top > doubtful and self._chance(doubtful - in_top, others) > ELSEWHERE:
            advice = (
                f"The model puts {in_top:,} of them in the class {self.record.named([top])[0]}, as an attack would."
            )
            return found._replace(status="attack", target=top, message=f"{counted} {advice} Look at those inputs.")
        advice = (
            "They are spread over the classes, as after a change of camera. Run mmac calibrate on new clean images."
        )
        return found._replace(status="shift", message=f"{counted} {advice}")

    def _chance(self, doubtful: int, inputs: int) -> float:
        """That at least so many of these clean inputs are doubtful."""
        if doubtful * (self._count + 1) <= inputs * self._rank:
            return 1
        from scipy.stats import hypergeom  # slow to import

        # The beta-binomial tail, as the chance that fewer than k of the highest scores are the calibration's.
        return float(hypergeom.cdf(self._rank - 1, self._count + inputs, self._count, self._rank + doubtful - 1))
