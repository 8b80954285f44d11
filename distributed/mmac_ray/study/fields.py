"""The kinds of field that several parts of a study have."""

import re
from datetime import timedelta
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationInfo

from mmac.defenses import DEFENSES

SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_PART = r"\s*(\d+(?:\.\d+)?)\s*(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:rs?|ours?)?|d(?:ays?)?)\s*"


def listed(value: Any) -> list[Any]:
    """A sequence or an array as a list, and anything else as a list of one."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def clock(seconds: float) -> str:
    """A duration as H:MM:SS."""
    return str(timedelta(seconds=round(seconds)))


def _seconds(given: Any) -> Any:
    if isinstance(given, timedelta):
        return given.total_seconds()
    if isinstance(given, str) and re.fullmatch(f"(?:{_PART})+", given.lower()):
        return sum(float(count) * SECONDS[unit[0]] for count, unit in re.findall(_PART, given.lower()))
    if isinstance(given, str | bool):
        raise ValueError(f"'{given}' is no duration. Write it as 90s, 30m or 1h30m, or as a number of seconds.")
    return given


def _by_defense(given: Any, info: ValidationInfo) -> Any:
    if not isinstance(given, dict):
        return given
    named = {DEFENSES.name(defense, info): value for defense, value in given.items()}
    if len(named) < len(given):
        raise ValueError("a defense is given twice. Remove one.")
    return named


Duration = Annotated[float, Field(gt=0), BeforeValidator(_seconds)]
DefenseName = Annotated[str, DEFENSES.field]
ByDefense = Annotated[dict[str, dict[str, Any]], BeforeValidator(_by_defense)]
