"""A search space over the fields of `RepairConfig`, as study files write it."""

from typing import Any

from pydantic import ValidationError

from mmac.config import RepairConfig
from mmac.schema import canonical, canonical_keys, explain

# A list is a choice. A range is {kind: [low, high]}, with both ends included.
Space = dict[str, Any]

KINDS = ("uniform", "log_uniform", "int")
DEFAULT_SPACE: Space = {
    "lambda_schedule": ["adaptive", "constant", "linear", "cosine"],
    "lambda_init": {"log_uniform": [0.01, 1.0]},
    "alpha": {"uniform": [1.01, 1.5]},
    "pi": {"uniform": [0.90, 0.99]},
    "maxima_per_class": {"int": [2, 20]},
}


def checked(space: Space) -> Space:
    """Respell a space, refusing one that could yield an invalid configuration."""
    return {name: _domain(name, given) for name, given in canonical_keys(space, RepairConfig.model_fields).items()}


def _domain(name: str, given: Any) -> Any:
    if isinstance(given, list | tuple) and given:
        return list(dict.fromkeys(_value(name, value) for value in given))
    if isinstance(given, dict) and len(given) == 1:
        ((kind, ends),) = given.items()
        kind = canonical(kind, KINDS, "distribution")
        if isinstance(ends, list | tuple) and len(ends) == 2:
            low, high = (_value(name, end) for end in ends)
            if type(low) is not (int if kind == "int" else float) or type(high) is not type(low):
                better = {int: "{int: [low, high]}", float: "{uniform: [low, high]}"}.get(type(low), "a list")
                raise ValueError(f"{name} can't be searched with {kind}. Use {better}.")
            if low >= high or (kind == "log_uniform" and low <= 0):
                raise ValueError(f"{name} needs low < high, and low > 0 for log_uniform, not [{low}, {high}].")
            return {kind: [low, high]}
    raise ValueError(f"{name} must be a list of choices, or a range such as {{uniform: [low, high]}}.")


def _value(name: str, value: Any) -> Any:
    try:
        return getattr(RepairConfig(**{name: value}), name)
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
