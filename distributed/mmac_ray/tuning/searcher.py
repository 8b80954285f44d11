"""Ray Tune's Optuna searcher, rebuilt from stored results for each point."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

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


def suggest(space: Space, history: Sequence[Observation], *seed: object, sampler: str = "tpe") -> dict[str, Any]:
    """The next point to try, for the highest value or the best goals within the constraint.

    The searcher has no state for a kill to lose, so a resumed study goes on as an unbroken one would.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    known = truncate_history([seen for seen in history if contains(space, seen.point)], lambda seen: seen.rank, MEMORY)
    metrics = [f"goal {index}" for index in range(max([1, *(len(seen.goals) for seen in known)]))]
    with warnings.catch_warnings(action="ignore"):
        domains, storage = OptunaSearch.convert_search_space(tune_space(space)), optuna.storages.InMemoryStorage()
        searcher = OptunaSearch(
            domains,
            metric=metrics,
            mode=["max"] * len(metrics),
            sampler=SAMPLERS[sampler](int(content_id(*seed)[:8], 16)),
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
    return {name: rounded(value, space[name]) for name, value in suggestion.items()}
