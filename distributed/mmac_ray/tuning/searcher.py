"""Ray Tune's Optuna searcher, rebuilt from stored results for each point."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import optuna
from optuna.trial import TrialState, create_trial
from ray import tune
from ray.tune.search.optuna import OptunaSearch

from mmac.core.aliases import moved_names
from mmac.core.schema import content_id
from mmac.defenses.base import Space
from mmac_ray.study.space import contains, rounded

__getattr__ = moved_names(__name__)

T = TypeVar("T")

RANDOM_TRIALS = 5  # before the model takes over
MEMORY = 50  # the searcher is shown this many of the best results, and as many of the latest
CANDIDATES = 24  # for each point; Optuna's default
SAMPLERS: dict[str, Callable[[int], optuna.samplers.BaseSampler]] = {
    "tpe": lambda seed: optuna.samplers.TPESampler(n_startup_trials=RANDOM_TRIALS, seed=seed),
    "gp": lambda seed: optuna.samplers.GPSampler(n_startup_trials=RANDOM_TRIALS, seed=seed),
    "random": lambda seed: optuna.samplers.RandomSampler(seed),
}


class Observation(NamedTuple):
    """A finished trial.

    Attributes:
        value: Its objective. One that stopped early or failed has none, and counts as worse than any that has.
        excess: By how much it violates the constraint.
        goals: If there are several, their values, each signed so that more is better.
    """

    point: dict[str, Any]
    value: float | None
    excess: float = 0
    goals: tuple[float, ...] = ()

    @property
    def rank(self) -> tuple[bool, float] | None:
        """A key to sort by: whether it keeps the constraint, and then its value."""
        return None if self.value is None else (not self.excess, self.value)


def tune_space(space: Space) -> dict[str, Any]:
    """A space as Tune's domains. Steps are left out, since `rounded` applies them."""
    domains: dict[str, Any] = {}
    for name, domain in space.items():
        if isinstance(domain, list):
            domains[name] = tune.choice(domain)
            continue
        ((kind, (low, high, *_)),) = domain.items()
        make = {
            "uniform": tune.uniform,
            "log_uniform": tune.loguniform,
            "int": tune.randint,
            "log_int": tune.lograndint,
        }
        domains[name] = make[kind](low, high + kind.endswith("int"))  # type: ignore[operator]
    return domains


def truncate_history(history: Sequence[T], value: Callable[[T], Any], count: int, in_order: bool = False) -> list[T]:
    """The `count` best of the older trials, from the least good up unless `in_order`, and then the `count` latest.

    `value` gives a key to sort by, or None for a trial that can't be among the best.
    """
    older = sorted((found, i) for i, seen in enumerate(history[:-count]) if (found := value(seen)) is not None)
    kept = [i for _, i in older[-count:]]
    return [history[i] for i in (sorted(kept) if in_order else kept)] + list(history[-count:])


class _BatchTPE(optuna.samplers.TPESampler):
    """TPE picks the best of 24 candidates. This draws that many for each of several points, and keeps them."""

    def __init__(self, count: int, seed: int) -> None:
        super().__init__(n_startup_trials=RANDOM_TRIALS, n_ei_candidates=CANDIDATES * count, seed=seed)
        self.drawn: list[dict[str, float]] = []

    def _compute_acquisition_func(self, samples: dict[str, np.ndarray], *arguments: Any, **options: Any) -> np.ndarray:
        values = super()._compute_acquisition_func(samples, *arguments, **options)
        best = values.reshape(-1, CANDIDATES).argmax(1) + np.arange(0, len(values), CANDIDATES)
        self.drawn = [{name: column[index].item() for name, column in samples.items()} for index in best]
        return values


def suggest(space: Space, history: Sequence[Observation], *seed: object, sampler: str = "tpe") -> dict[str, Any]:
    """The next point to try, for the highest value or the best goals within the constraint.

    The searcher has no state for a kill to lose, so a resumed study goes on as an unbroken one would.
    """
    return _rounded(_ask(space, history, SAMPLERS[sampler](_number(seed))), space)


def suggest_batch(space: Space, history: Sequence[Observation], count: int, *seed: object) -> list[dict[str, Any]]:
    """`count` independent points from one fit of TPE to a single objective, or none if it is too early for a fit."""
    point, domains = _ask(space, history, sampler := _BatchTPE(count, _number(seed))), _distributions(space)
    drawn = ({name: domains[name].to_external_repr(value) for name, value in each.items()} for each in sampler.drawn)
    return [_rounded(point | each, space) for each in drawn]


def _number(seed: tuple[object, ...]) -> int:
    return int(content_id(*seed)[:8], 16)


def _rounded(point: dict[str, Any], space: Space) -> dict[str, Any]:
    return {name: rounded(value, space[name]) for name, value in point.items()}


def _distributions(space: Space) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        return OptunaSearch.convert_search_space(tune_space(space))


def _ask(space: Space, history: Sequence[Observation], sampler: optuna.samplers.BaseSampler) -> dict[str, Any]:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    known = truncate_history([seen for seen in history if contains(space, seen.point)], lambda seen: seen.rank, MEMORY)
    metrics = [f"goal {index}" for index in range(max([1, *(len(seen.goals) for seen in known)]))]
    domains, storage = _distributions(space), optuna.storages.InMemoryStorage()
    with warnings.catch_warnings(action="ignore"):
        searcher = OptunaSearch(
            domains,
            metric=metrics,
            mode=["max"] * len(metrics),
            sampler=sampler,
            study_name="search",
            storage=storage,
        )
        # Tune's `add_evaluated_point` takes neither a constraint nor several goals.
        optuna.load_study(study_name="search", storage=storage).add_trials(
            create_trial(
                state=TrialState.PRUNED if seen.value is None else TrialState.COMPLETE,
                values=None if seen.value is None else seen.goals or [seen.value],
                params={name: seen.point[name] for name in space},
                distributions=domains,
                constraints={"acc_drop": seen.excess},
            )
            for seen in known
        )
        suggestion = searcher.suggest("next")
    assert suggestion is not None
    return suggestion
