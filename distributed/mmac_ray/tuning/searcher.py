"""Ray Tune's Optuna searcher, asked for one point at a time."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import optuna
from ray import tune
from ray.tune.search.optuna import OptunaSearch

from mmac.core.schema import content_id
from mmac.defenses.base import Space
from mmac_ray.study.space import contains

T = TypeVar("T")

RANDOM_TRIALS = 5  # before the model takes over
MEMORY = 50  # the searcher is shown this many of the best results, and as many of the latest


class Observation(NamedTuple):
    """A finished trial. One that stopped early or failed has no value, and counts as worse than any that has."""

    point: dict[str, Any]
    value: float | None


def _domain(domain: Any) -> Any:
    if isinstance(domain, list):
        return tune.choice(domain)
    ((kind, (low, high)),) = domain.items()
    if kind == "int":
        return tune.randint(low, high + 1)
    return tune.uniform(low, high) if kind == "uniform" else tune.loguniform(low, high)


def memorable(history: Sequence[T], value: Callable[[T], float | None], count: int, in_order: bool = False) -> list[T]:
    """The `count` best of the older trials, from the least good up unless `in_order`, and then the `count` latest."""
    older = sorted((found, i) for i, seen in enumerate(history[:-count]) if (found := value(seen)) is not None)
    kept = [i for _, i in older[-count:]]
    return [history[i] for i in (sorted(kept) if in_order else kept)] + list(history[-count:])


def suggest(space: Space, history: Sequence[Observation], *seed: object) -> dict[str, Any]:
    """The next point to try, for the highest value.

    The searcher is rebuilt from stored results for every point. It has no state for a kill to lose, and a
    resumed study goes on as an unbroken one would.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    known = [seen for seen in history if contains(space, seen.point)]
    with warnings.catch_warnings(action="ignore"):
        sampler = optuna.samplers.TPESampler(n_startup_trials=RANDOM_TRIALS, seed=int(content_id(*seed)[:8], 16))
        domains = OptunaSearch.convert_search_space({name: _domain(domain) for name, domain in space.items()})
        searcher = OptunaSearch(domains, metric="value", mode="max", sampler=sampler)
        for point, value in memorable(known, lambda seen: seen.value, MEMORY):
            searcher.add_evaluated_point({name: point[name] for name in space}, value, pruned=value is None)  # type: ignore[arg-type]
        suggestion = searcher.suggest("next")
    assert suggestion is not None
    return {name: _tidy(value, space[name]) for name, value in suggestion.items()}


def _tidy(value: Any, domain: Any) -> Any:
    """Round to three significant digits, so that the value in a table is the one that ran."""
    if isinstance(domain, list) or not isinstance(value, float):
        return value
    ((low, high),) = domain.values()
    return min(max(float(f"{value:.3g}"), low), high)
