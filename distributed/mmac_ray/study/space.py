"""A search space over a defense's options, as study files write it."""

from typing import Any

from pydantic import ValidationError

from mmac.core.schema import Config, canonical, canonical_keys, explain
from mmac.defenses.base import Space
from mmac.method.config import RepairConfig

KINDS = ("uniform", "log_uniform", "int")


def checked(space: Space, options: type[Config] = RepairConfig) -> Space:
    """Respell a space over the fields of `options`, refusing one that could yield an invalid configuration."""
    space = canonical_keys(space, options.model_fields)
    if "clean_per_class" in space:
        raise ValueError("clean_per_class can't be searched, since the splits depend on it. Set it under options.")
    return {name: _domain(name, given, options) for name, given in space.items()}


def _domain(name: str, given: Any, options: type[Config]) -> Any:
    if isinstance(given, list | tuple) and given:
        return list(dict.fromkeys(_value(name, value, options) for value in given))
    if isinstance(given, dict) and len(given) == 1:
        ((kind, ends),) = given.items()
        kind = canonical(kind, KINDS, "distribution")
        if isinstance(ends, list | tuple) and len(ends) == 2:
            low, high = (_value(name, end, options) for end in ends)
            if type(low) is not (int if kind == "int" else float) or type(high) is not type(low):
                better = {int: "{int: [low, high]}", float: "{uniform: [low, high]}"}.get(type(low), "a list")
                raise ValueError(f"{name} can't be searched with {kind}. Use {better}.")
            if low >= high or (kind == "log_uniform" and low <= 0):
                raise ValueError(f"{name} needs low < high, and low > 0 for log_uniform, not [{low}, {high}].")
            return {kind: [low, high]}
    raise ValueError(f"{name} must be a list of choices, or a range such as {{uniform: [low, high]}}.")


def _value(name: str, value: Any, options: type[Config]) -> Any:
    try:
        return getattr(options(**{name: value}), name)
    except ValidationError as error:
        raise ValueError(explain(error)) from None


def contains(space: Space, point: dict[str, Any]) -> bool:
    """Whether a point lies in the space."""
    for name, domain in space.items():
        if isinstance(domain, list):
            if point[name] not in domain:
                return False
        else:
            ((low, high),) = domain.values()
            if point[name] is None or not low <= point[name] <= high:
                return False
    return True
