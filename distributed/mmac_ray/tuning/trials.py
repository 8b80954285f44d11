"""How a trial is scored, ranked and pruned."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean, median
from typing import Any, NamedTuple

import pandas as pd

from mmac.core.aliases import moved_names
from mmac.core.errors import MMACError, first_line
from mmac_ray.execution.jobs import Result
from mmac_ray.study.search import GOALS, Search

__getattr__ = moved_names(__name__)

MIN_RIVALS = 3  # complete trials that it takes to prune another
DETAILED = 24  # the first trials of a search, which get their curves and bounds in MLflow whatever their rank
TOLERANCE = 1e-9  # on the limit of ACC


class Score(NamedTuple):
    """One trial on one victim, on the search split. A figure is None where it is undefined."""

    gain: float | None  # PACC − ASR
    acc_drop: float
    acc: float | None = None
    asr: float | None = None
    pacc: float | None = None
    fpr: float | None = None
    tpr: float | None = None
    auc: float | None = None
    attack: str = ""
    seed: int | None = None


def score(repaired: Result, undefended: Result, defense: str, attack: str = "", seed: int | None = None) -> Score:
    """Read one defense's score from a job's result."""
    figures = {name: repaired.metric(defense, name) for name in GOALS}
    if figures["acc"] is None:  # a model scan gains by a hit, and loses by a false alarm
        gain, drop = (figures["tpr"] or 0) - (figures["fpr"] or 0), 0
    else:
        gain = None if figures["asr"] is None else figures["pacc"] - figures["asr"]
        drop = undefended.metric("none", "acc") - figures["acc"]
    return Score(gain, drop, **figures, attack=attack, seed=seed)


def aggregated(scores: Sequence[Score], figure: str, search: Search) -> float | None:
    """One figure over the victims that have it: the worst if the search asks for that, and else the mean."""
    values = [value for each in scores if (value := getattr(each, figure)) is not None]
    if not values:
        return None
    return min(values, key=lambda value: GOALS[figure] * value) if search.aggregate == "worst" else fmean(values)


def objective(scores: Sequence[Score], search: Search | None = None) -> float:
    """What a search maximises. By default it is the mean of PACC − ASR, or with no attack the least loss of ACC.

    With goals it is their signed sum, so the trial with the highest is on their Pareto front.
    """
    if search and callable(search.aggregate):
        return _own_objective(scores, search) if scores else 0
    if search and search.goals:
        return sum(GOALS[goal] * (aggregated(scores, goal, search) or 0) for goal in search.goals)
    gains = [s.gain for s in scores if s.gain is not None] or [-s.acc_drop for s in scores] or [0]
    return min(gains) if search and search.aggregate == "worst" else fmean(gains)


def _own_objective(scores: Sequence[Score], search: Search) -> float:
    frame = pd.DataFrame(scores).astype(dict.fromkeys(("gain", *GOALS), float))
    advice = f"It must return a finite number, given a DataFrame with the columns {', '.join(Score._fields)}."
    try:
        value = float(search.aggregate(frame.sort_values(["seed", "attack"], ignore_index=True)))
    except Exception as error:
        raise MMACError(f"The function in search.aggregate failed ({first_line(error)}). {advice}") from error
    if not math.isfinite(value):
        raise MMACError(f"The function in search.aggregate returned {value}. {advice}")
    return value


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
    final_objective: float | None = None  # set by `finish`

    def finish(self, search: Search) -> None:
        """Compute the objective, once all scores are in."""
        if self.status == "complete":
            self.final_objective = objective(list(self.scores.values()), search)

    @property
    def objective(self) -> float | None:
        """What the search maximises."""
        if self.status != "complete":
            return None
        return objective(list(self.scores.values())) if self.final_objective is None else self.final_objective

    @property
    def acc_drop(self) -> float:
        """The most ACC that any victim lost."""
        return max((s.acc_drop for s in self.scores.values()), default=0)

    def goals(self, search: Search) -> dict[str, float | None]:
        """Each of the search's goals, over the victims."""
        return {goal: aggregated(list(self.scores.values()), goal, search) for goal in search.goals}

    def excess(self, search: Search) -> float:
        """The constraint: by how many points the loss of ACC passes the limit. It is 0 within the limit."""
        return max(self.acc_drop - search.max_acc_drop - TOLERANCE, 0)

    def rank(self, search: Search) -> tuple[bool, float] | None:
        """A key to sort complete trials by: whether it is within the limit, and then the objective."""
        return None if (value := self.objective) is None else (not self.excess(search), value)

    def value(self, search: Search) -> float | None:
        """`rank` as one number, for programs that sort by it: the objective, less 1000 over the limit."""
        return None if (value := self.objective) is None else value - 1000 * bool(self.excess(search))


def best(trials: Sequence[Trial], search: Search) -> Trial | None:
    """The winner: the earliest of the complete trials with the highest rank."""
    return max((t for t in trials if t.status == "complete"), key=lambda t: t.rank(search) or (), default=None)


def should_prune(trial: Trial, earlier: Sequence[Trial], search: Search) -> bool:
    """Whether a trial that has scored some victims can be spared the rest.

    It can if it already costs too much ACC. If the objective is PACC − ASR, it also can if it is below the median
    so far, and would lose even by matching, on each remaining victim, the best that any trial has done there.
    """
    rivals = [t for t in earlier if t.status == "complete"]
    leader = best(rivals, search)
    if leader is None or len(rivals) < MIN_RIVALS or leader.excess(search):
        return False
    if trial.excess(search):
        return True
    if search.goals or callable(search.aggregate) or all(s.gain is None for s in trial.scores.values()):
        return False
    usual = median(objective([t.scores[victim] for victim in trial.scores], search) for t in rivals)
    hoped = [
        trial.scores.get(victim) or max((t.scores[victim] for t in rivals), key=lambda s: s.gain or 0)
        for victim in leader.scores
    ]
    return objective(list(trial.scores.values()), search) < usual and objective(hoped, search) < (leader.objective or 0)
