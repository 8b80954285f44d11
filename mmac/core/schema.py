"""The base of every configuration: strict about keys, lenient about letter case."""

import hashlib
import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal, Self, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from mmac.core.errors import suggestion
from mmac.core.limits import COUNTS

RECIPES = ("published", "mmdf", "thorough", "fast")


def canonical(name: Any, valid: Collection[str], what: str) -> str:
    """Return the member of `valid` that `name` spells, whatever its case and separators."""
    if isinstance(name, str) and name in valid:
        return name
    spellings = {_letters(v): v for v in valid}
    if _letters(name) not in spellings:
        raise ValueError(f"unknown {what} '{name}'. {suggestion(str(name), valid)}")
    return spellings[_letters(name)]


def same_name(one: Any, other: Any) -> bool:
    """Whether two spellings mean the same name."""
    return _letters(one) == _letters(other)


def _letters(name: Any) -> str:
    return "".join(c for c in str(name).lower() if c not in "-_ ")


def canonical_keys(data: dict[Any, Any], valid: Collection[str]) -> dict[str, Any]:
    """Respell the keys of `data`, refusing unknown and repeated ones."""
    result: dict[str, Any] = {}
    for key, value in data.items():
        name = canonical(key, valid, "key")
        if name in result:
            raise ValueError(f"key '{name}' is given twice. Remove one.")
        result[name] = value
    return result


def one_of(registry: Collection[str], what: str) -> BeforeValidator:
    """Validate a string field against the names in a registry."""
    return BeforeValidator(lambda name: canonical(name, registry, what))


@dataclass(frozen=True)
class Added:
    """Marks a field that came after a release, with the value that gives that release's behaviour.

    A stored configuration that lacks the field gets this value, whatever the default is. A field that has it
    is left out of hashes, so that all that was stored keeps its name.
    """

    before: Any


def is_stored(info: ValidationInfo) -> bool:
    """Whether what is being validated was written by some release of mmac, and not by a user."""
    return info.context == "stored"


class Config(BaseModel):
    """An immutable, validated set of options."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True, validate_default=True)

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """Pydantic keeps the variables of a function that defines a class, and they would travel to every worker."""
        if getattr(cls, "__pydantic_fields_complete__", False):
            cls.__pydantic_parent_namespace__ = None

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, dict):
            return data
        data = cls._added() | data if is_stored(info) else data
        published = getattr(cls, "published", None)
        data = canonical_keys(data, [*cls.model_fields, *(["recipe"] if published else [])])
        if published and "recipe" in data:  # a named set of options, under those given beside it
            recipe = canonical(data.pop("recipe"), [name for name in RECIPES if hasattr(cls, name)], "recipe")
            data = {**getattr(cls, recipe)().model_dump(), **data}
        for name, value in data.items():
            annotation = cls.model_fields[name].annotation
            if get_origin(annotation) is Literal:
                data[name] = canonical(value, get_args(annotation), name)
            elif annotation in (int, float) and isinstance(value, bool):
                raise ValueError(f"{name} takes a number, not {str(value).lower()}.")
        return data

    @field_validator("*")
    @classmethod
    def _within_limit(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, int) and value > 10_000 and not is_stored(info):
            for ending, most in COUNTS.items():
                if value > most and str(info.field_name).endswith(ending):
                    raise ValueError(f"{value:,} is above the limit of {most:,}. Give fewer.")
        return value

    @classmethod
    def _added(cls) -> dict[str, Any]:
        marks = ((name, mark) for name, field in cls.model_fields.items() for mark in field.metadata)
        return {name: mark.before for name, mark in marks if isinstance(mark, Added)}

    @classmethod
    def stored(cls, data: dict[str, Any] | bytes) -> Self:
        """Read what this or an earlier release wrote, as fields or as JSON."""
        return cls.model_validate(json.loads(data) if isinstance(data, bytes) else data, context="stored")

    def identity(self) -> dict[str, Any]:
        """The fields as plain values, without those that were added and make no difference."""
        plain, added = self.model_dump(mode="json"), self._added()
        return {
            name: value.identity() if isinstance(value, Config) else plain[name]
            for name, value in self
            if name not in added or value != added[name]
        }

    def but(self, **changes: Any) -> Any:
        """Return a validated copy with some fields changed."""
        return type(self)(**{**dict(self), **changes})


def explain(error: ValidationError) -> str:
    """Render a validation error as one line for each problem."""
    lines = []
    for problem in error.errors():
        where = ".".join(str(part) for part in problem["loc"])
        message = problem["msg"].removeprefix("Value error, ")
        if problem["type"] not in ("value_error", "missing"):
            message += f", but it is {str(problem['input'])[:80]}."
        lines.append(f"{where}: {message}" if where else message)
    return "\n".join(dict.fromkeys(lines))


def content_id(*parts: Any) -> str:
    """Hash configurations and plain values to a short, stable name."""
    text = json.dumps(parts, sort_keys=True, default=lambda config: config.identity())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def flatten(value: Any, prefix: str = "") -> dict[str, Any]:
    """Nested options under dotted keys."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {prefix[:-1]: value}
    return {k: v for key, item in value.items() for k, v in flatten(item, f"{prefix}{key}.").items()}
