"""How a trial is scored, ranked and given up on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean, median
from typing import Any, NamedTuple

from mmac_ray.execution.jobs import Result
from mmac_ray.study.schema import Search

MIN_RIVALS = 3  # complete trials that it takes to judge another hopeless
DETAILED = 24  # the first trials of a search, which get their curves and bounds in MLflow whatever their rank


class Score(NamedTuple):
    """One trial on one victim, on the search split, in points."""

    gain: float | None  # PACC − ASR; None without an attack
    acc_drop: float


def score(repaired: Result, undefended: Result, defense: str) -> Score:
    """Read one defense's score from a job's result."""
    asr = repaired.metric(defense, "asr")
    if repaired.metric(defense, "acc") is None:  # a model scan gains by a hit, and loses by a false alarm
        return Score((repaired.metric(defense, "tpr") or 0) - (repaired.metric(defense, "fpr") or 0), 0)
    gain = None if asr is None else repaired.metric(defense, "pacc") - asr
    return Score(gain, undefended.metric("none", "acc") - repaired.metric(defense, "acc"))


def objective(scores: Sequence[Score]) -> float:
    """The mean of PACC − ASR. With no attack to repair, the least loss of ACC is the best."""
    gains = [s.gain for s in scores if s.gain is not None]
    return fmean(gains or [-s.acc_drop for s in scores] or [0])


@dataclass
class Trial:
    """One configuration, scored across victims. Only a complete one has an objective, so only it can win."""

    number: int
    round: int
    params: dict[str, Any]  # the values of the searched fields
    status: str = "complete"  # or stopped, or failed
    reason: str = ""
    scores: dict[str, Score] = field(default_factory=dict)  # by victim
    results: dict[str, str] = field(default_factory=dict)  # the store's keys, by victim
    detailed: bool = True  # it is among the first, or beat all before it

    @property
    def objective(self) -> float | None:
        """What the search maximises."""
        return objective(list(self.scores.values())) if self.status == "complete" else None

    @property
    def acc_drop(self) -> float:
        """The most ACC that any victim lost."""
        return max((s.acc_drop for s in self.scores.values()), default=0)

    def value(self, search: Search) -> float | None:
        """The objective, moved below all others if the trial costs too much ACC."""
        if (value := self.objective) is None:
            return None
        return value if self.acc_drop <= search.max_acc_drop + 1e-9 else value - 1000


def best(trials: Sequence[Trial], search: Search) -> Trial | None:
    """The winner: the earliest of the complete trials with the highest value."""
    return max((t for t in trials if t.status == "complete"), key=lambda t: t.value(search) or 0, default=None)


def hopeless(trial: Trial, earlier: Sequence[Trial], search: Search) -> bool:
    """Whether a trial that has scored some victims can be spared the rest.

    It can if it already costs too much ACC, or if it is below the median so far and would lose even by
    matching, on each remaining victim, the best that any trial has done there.
    """
    rivals = [t for t in earlier if t.status == "complete"]
    leader = best(rivals, search)
    if leader is None or len(rivals) < MIN_RIVALS or leader.value(search) != leader.objective:
        return False
    if trial.acc_drop > search.max_acc_drop + 1e-9:
        return True
    if all(s.gain is None for s in trial.scores.values()):
        return False
    usual = median(objective([t.scores[victim] for victim in trial.scores]) for t in rivals)
    hoped = [
        trial.scores.get(victim) or max((t.scores[victim] for t in rivals), key=lambda s: s.gain or 0)
        for victim in leader.scores
    ]
    return objective(list(trial.scores.values())) < usual and objective(hoped) < (leader.objective or 0)
