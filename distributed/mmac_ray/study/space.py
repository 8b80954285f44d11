"""A search space over a defense's options, as study files write it or with Tune's own domains.

A domain is a list of choices, or a range `{kind: [low, high]}` with both ends included. A third number is a step,
to whose multiples the values are rounded.
"""

import math
from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError

from mmac.core.schema import Config, canonical, canonical_keys, explain
from mmac.defenses.base import Space
from mmac.guard.config import RepairConfig

KINDS = ("uniform", "log_uniform", "int", "log_int")


def checked(space: Space, options: type[Config] = RepairConfig) -> Space:
    """Respell a space over the fields of `options`, refusing one that could yield an invalid configuration."""
    space = canonical_keys(from_tune(space), options.model_fields)
    if "clean_per_class" in space:
        raise ValueError("clean_per_class can't be searched, since the splits depend on it. Make it a grid's axis.")
    return {name: _domain(name, given, options) for name, given in space.items()}


def from_tune(space: Space) -> Space:
    """Write `tune.uniform` and its kin as plain values, which can be stored."""
    return {
        name: _plain(name, domain) if type(domain).__module__.startswith("ray.tune") else domain
        for name, domain in space.items()
    }


def _plain(name: str, domain: Any) -> Any:
    from ray.tune.search import sample

    if isinstance(domain, sample.Categorical):
        return list(domain.categories)
    sampler, step = domain.get_sampler(), []
    if isinstance(sampler, sample.Quantized):
        sampler, step = sampler.get_sampler(), [sampler.q] * (sampler.q != 1 or isinstance(domain, sample.Float))
    if not isinstance(domain, sample.Float | sample.Integer) or isinstance(sampler, sample.Normal):
        raise ValueError(f"{name} needs a range with two ends. Use tune.uniform, loguniform, randint or choice.")
    log = "log_" * isinstance(sampler, sample.LogUniform)
    if isinstance(domain, sample.Float):
        return {f"{log}uniform": [domain.lower, domain.upper, *step]}
    return {f"{log}int": [domain.lower, domain.upper - (not step), *step]}  # Tune's randint leaves out its upper end


def _domain(name: str, given: Any, options: type[Config]) -> Any:
    if isinstance(given, list | tuple) and given:
        return list(dict.fromkeys(_value(name, value, options) for value in given))
    if isinstance(given, dict) and list(given) == ["grid_search"]:
        raise ValueError(f"{name}: a search does not try every value. Use tune.choice, or the study's `grid`.")
    if isinstance(given, dict) and len(given) == 1:
        ((kind, ends),) = given.items()
        kind = canonical(kind, KINDS, "distribution")
        if isinstance(ends, list | tuple) and len(ends) in (2, 3):
            return {kind: _range(name, kind, ends, options)}
    raise ValueError(f"{name} must be a list of choices, or a range such as {{uniform: [low, high]}}.")


def _range(name: str, kind: str, ends: Sequence[Any], options: type[Config]) -> list[Any]:
    low, high = (_value(name, end, options) for end in ends[:2])
    number = int if kind.endswith("int") else float
    if type(low) is not number or type(high) is not number:
        better = {int: "{int: [low, high]}", float: "{uniform: [low, high]}"}.get(type(low), "a list")
        raise ValueError(f"{name} can't be searched with {kind}. Use {better}.")
    if low >= high or (kind.startswith("log") and low <= 0):
        raise ValueError(f"{name} needs low < high, and low > 0 on a log scale, not [{low}, {high}].")
    for step in ends[2:]:
        if type(step) not in (int, number) or not 0 < step <= high - low:
            raise ValueError(f"{name} has the step {step}. Give one above 0 and within the range, or only two ends.")
    return [low, high, *ends[2:]]


def _value(name: str, value: Any, options: type[Config]) -> Any:
    try:
        return getattr(options(**{name: value}), name)
    except ValidationError as error:
        raise ValueError(explain(error)) from None


def contains(space: Space, point: dict[str, Any]) -> bool:
    """Whether a point lies within the space's choices and ranges."""
    for name, domain in space.items():
        if isinstance(domain, list):
            if point[name] not in domain:
                return False
        else:
            ((low, high, *_),) = domain.values()
            if point[name] is None or not low <= point[name] <= high:
                return False
    return True


def rounded(value: Any, domain: Any) -> Any:
    """A value at its range's step, or else at three significant digits, so that a table shows what ran."""
    if isinstance(domain, list):
        return value
    ((low, high, *step),) = domain.values()
    if step:
        steps = _steps(domain)
        return type(low)(f"{min(max(round(value / step[0]), steps[0]), steps[-1]) * step[0]:.12g}")
    return min(max(float(f"{value:.3g}") if isinstance(low, float) else round(value), low), high)


def choices(domain: Any, limit: int) -> Sequence[Any] | None:
    """Every value of a domain; None if it is continuous, or has more than `limit`."""
    if isinstance(domain, list):
        return domain
    ((low, _, *step),) = domain.values()
    if (isinstance(low, float) and not step) or len(steps := _steps(domain)) > limit:
        return None
    return [rounded(index * step[0], domain) for index in steps] if step else steps


def _steps(domain: Any) -> range:
    """The multiples of a range's step that lie in it."""
    ((low, high, step),) = ([*ends, 1][:3] for ends in domain.values())
    return range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
