"""Where a search's points come from: a built-in sampler or any Tune searcher. No point is proposed twice."""

import copy
import itertools
import math
import random
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from pydantic import ValidationError
from ray import tune
from ray.tune.result import DEFAULT_METRIC
from ray.tune.search import Searcher

from mmac.core.errors import MMACError, first_line
from mmac.core.schema import content_id, explain
from mmac_ray.study.defense_specs import DefenseSpec
from mmac_ray.study.search import GOALS, REBUILT_SEARCHERS, Search
from mmac_ray.study.space import choices, rounded
from mmac_ray.tuning.searcher import MEMORY, Observation, suggest, suggest_batch, truncate_history, tune_space
from mmac_ray.tuning.trials import Trial, aggregated

Point = dict[str, Any]
BATCH = 8  # points from one fit of TPE, once a search is so long that a few more results hardly move it
LISTED_POINTS = 100_000  # a discrete space up to this size is listed, to find the points that are left
DRAWS = 100  # from a larger one, after which it counts as used up


class Proposer:
    """Proposes the points of one round of a search with a built-in sampler, which is rebuilt for each."""

    def __init__(self, spec: DefenseSpec, search: Search) -> None:
        self.spec, self.search = spec, search
        self._tried: set[str] = set()
        self._seen: list[Observation] = []
        self._batch: list[Point] | None = None
        self._batch_began = 0  # how many trials had been seen by then

    def propose(self, number: int, earlier: Sequence[Trial], fixed: Point | None, given: bool = False) -> Point | None:
        """The point of trial `number`; None if there is none until more trials have ended, or none at all.

        Args:
            earlier: The trials that it may learn from, in order. The list only grows from call to call.
            fixed: The point, if an earlier run chose it or if it is `given`, as a default is.
        """
        for trial in earlier[len(self._seen) :]:
            signed = tuple(GOALS[goal] * (value or 0) for goal, value in trial.goals(self.search).items())
            self._seen.append(Observation(trial.params, trial.objective, trial.excess(self.search), signed))
            self._learn(trial)
        point = fixed if given else self._next(number, fixed)
        if point is not None:
            self._tried.add(content_id(point))
        return point

    def _learn(self, trial: Trial) -> None:
        """Take note of a trial that has ended."""

    def _next(self, number: int, fixed: Point | None) -> Point | None:
        if number % BATCH == 0:
            self._batch_began, self._batch = len(self._seen), None
        if fixed is not None:
            return fixed
        space, search = self.spec.space, self.search
        if self._batch is None and self._batch_began >= MEMORY and search.searcher == "tpe" and len(search.goals) < 2:
            history = self._history(self._batch_began)
            self._batch = suggest_batch(space, history, BATCH, "defender", search.seed, number // BATCH)
        if self._batch:
            return self._untried(self._batch[number % BATCH], number)
        point = suggest(space, self._history(len(self._seen)), "defender", search.seed, number, sampler=search.searcher)
        return self._untried(point, number)

    def _history(self, count: int) -> list[Observation]:
        """Of the first `count` trials, a few more than the sampler takes, since it drops those outside its space."""
        return truncate_history(self._seen[:count], lambda seen: seen.rank, MEMORY + 2, in_order=True)

    def _untried(self, point: Point, number: int) -> Point | None:
        """`point` if it is new, or else a new one that differs from it in the fewest options."""
        if content_id(point) not in self._tried:
            return point
        space, seed = self.spec.space, ("untried", self.search.seed, number)
        axes = [choices(domain, LISTED_POINTS) or () for domain in space.values()]
        if 0 < math.prod(map(len, axes)) <= LISTED_POINTS:
            points = (dict(zip(space, values, strict=True)) for values in itertools.product(*axes))
            left = [each for each in points if content_id(each) not in self._tried]
            random.Random(content_id(*seed)).shuffle(left)
            return min(left, key=lambda each: sum(each[name] != point[name] for name in space), default=None)
        drawn = (suggest(space, [], *seed, draw, sampler="random") for draw in range(DRAWS))
        return next((each for each in drawn if content_id(each) not in self._tried), None)


class TuneProposer(Proposer):
    """Drives a copy of any Tune searcher, through the calls that a `Tuner` makes.

    A resumed search asks it for every point again and tells it the stored results, so a seeded one comes back to
    the state that it had. Tune's searchers have no constraints, so a trial over the limit is told as a failure.
    """

    def __init__(self, spec: DefenseSpec, search: Search) -> None:
        super().__init__(spec, search)
        self._asked: set[int] = set()  # the trials that run the very point that it gave
        given = search.searcher
        try:
            seeds = {"seed": search.seed, "random_state": search.seed, "random_state_seed": search.seed}
            self.searcher = tune.create_searcher(given, **seeds) if isinstance(given, str) else copy.deepcopy(given)
            metric, mode = self.searcher.metric or "objective", self.searcher.mode or "max"
            self.searcher.set_search_properties(metric, mode, tune_space(spec.space))
        except Exception as error:
            raise MMACError(
                f"search.searcher can't be set up ({first_line(error)}). Install its library, or choose among "
                f"{', '.join(REBUILT_SEARCHERS)}."
            ) from None
        known = (*GOALS, "objective", "acc_drop", DEFAULT_METRIC)
        if unknown := set([metric] if isinstance(metric, str) else metric) - set(known):
            raise MMACError(f"The searcher's metric {unknown.pop()} is not reported. Use: {', '.join(known[:-1])}.")

    def _learn(self, trial: Trial) -> None:
        result: dict[str, Any] | None = None
        if trial.objective is not None and not trial.excess(self.search):
            result = {name: aggregated(list(trial.scores.values()), name, self.search) for name in GOALS}
            result |= {"objective": trial.objective, DEFAULT_METRIC: trial.objective, "acc_drop": trial.acc_drop}
        if trial.number in self._asked:
            told = result and result | {"config": trial.params, "training_iteration": 1}
            self.searcher.on_trial_complete(str(trial.number), told, error=result is None)
        elif result and isinstance(self.searcher.metric, str):
            with suppress(NotImplementedError, ValueError):  # it takes no such points, or none outside its space
                self.searcher.add_evaluated_point(trial.params, result[self.searcher.metric])

    def _next(self, number: int, fixed: Point | None) -> Point | None:
        suggestion = self.searcher.suggest(str(number))
        if suggestion is None or suggestion == Searcher.FINISHED:
            return fixed
        wanted = self._valid(suggestion)
        point = self._untried(wanted, number) if fixed is None else fixed
        if point == wanted:
            self._asked.add(number)
        else:
            self.searcher.on_trial_complete(str(number), error=True)
        return point

    def _valid(self, suggestion: Point) -> Point:
        plain = {name: value.item() if hasattr(value, "item") else value for name, value in suggestion.items()}
        plain |= {name: rounded(plain[name], domain) for name, domain in self.spec.space.items() if name in plain}
        try:
            options = self.spec.defense(plain).model_dump(mode="json")
        except ValidationError as error:
            raise MMACError(f"The searcher proposed what {self.spec.name} refuses. {explain(error)}") from None
        return {name: options[name] for name in (*self.spec.space, *plain)}


def proposer(spec: DefenseSpec, search: Search) -> Proposer:
    """The proposer that `search.searcher` asks for."""
    return (Proposer if search.searcher in REBUILT_SEARCHERS else TuneProposer)(spec, search)
