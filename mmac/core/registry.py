"""Attacks and defenses by name: the built-in ones, and a researcher's own."""

import re
from pkgutil import resolve_name
from typing import Any

from pydantic import BeforeValidator, ValidationInfo

from mmac.core.schema import canonical, is_stored, same_name


class Registry(dict[str, str]):
    """Maps each built-in name to "module:Class", which is imported only when it is needed.

    `added` holds the built-in names that came after a release. They stand apart, since released scripts go through the
    mapping to list a study's defenses. `own` holds the classes that a study was given in place of a name. Such a class
    may take an added name, so that a script that already used the name keeps its own class.
    """

    def __init__(self, what: str, base: str, built_in: dict[str, str], added: dict[str, str] | None = None) -> None:
        self.what, self.base, self.added = what, base, added or {}
        super().__init__(built_in)
        self.own: dict[str, type] = {}

    @property
    def built_in(self) -> dict[str, str]:
        """All our classes, by name."""
        return self | self.added

    def find(self, name: str) -> Any:
        """The class of this name."""
        return self.own.get(name) or resolve_name(self.built_in[name])

    def is_built_in(self, name: str) -> bool:
        """Whether this name means one of our classes."""
        return name in self.built_in and name not in self.own

    def add(self, kind: type) -> str:
        """Take a researcher's class, and return its name: MyPatch is my_patch."""
        if not issubclass(kind, base := resolve_name(self.base)):
            raise ValueError(f"{kind.__name__} is no {self.what}. Make it a subclass of {base.__name__}.")
        for name, path in self.built_in.items():
            if path == f"{kind.__module__}:{kind.__qualname__}":
                self.own.pop(name, None)
                return name
        name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", kind.__name__).lower()
        if any(same_name(name, taken) for taken in (*self, "none", "all")):
            raise ValueError(f"the name '{name}' is taken. Rename the class {kind.__name__}.")
        self.own[name] = kind
        return name

    def name(self, given: Any, info: ValidationInfo) -> str:
        """Validate a name or a class. A stored study may name a class that only its script has."""
        if isinstance(given, type):
            return self.add(given)
        return given if is_stored(info) else canonical(given, [*self.built_in, *self.own], self.what)

    @property
    def field(self) -> BeforeValidator:
        """`name`, as a field's validator."""
        return BeforeValidator(self.name)
