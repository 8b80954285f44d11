"""Keeping modules importable under the paths that they were released at."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import reduce, wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any, TypeVar, cast

# For each old module, where its names are now: "new.module", or "OldName = new.module:NewName", which may be dotted.
Moves = Mapping[str, Sequence[str]]
F = TypeVar("F", bound=Callable[..., Any])

_moves: dict[str, Sequence[str]] = {}


def keep_importable(moves: Moves) -> None:
    """Serve a package's table of moves. A module that still exists takes `moved_names` as its `__getattr__`."""
    if not _moves:
        sys.meta_path.append(_Finder())
    _moves.update(moves)


def moved_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__` that finds the names which have left it."""

    def find(name: str) -> Any:
        if name == "__all__":
            renamed = [entry.partition(" = ")[0] for entry in _moves[module] if " = " in entry]
            kept = [key for entry in _moves[module] if " = " not in entry for key in vars(import_module(entry))]
            return [key for key in (*renamed, *kept, *vars(sys.modules[module])) if not key.startswith("_")]
        return getattr(*_home(module, name))

    return find


def renamed_arguments(**new_names: str) -> Callable[[F], F]:
    """Let a function take keyword arguments under their released names: `@renamed_arguments(old="new")`."""

    def decorate(function: F) -> F:
        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            return function(*arguments, **{new_names.get(name, name): value for name, value in keywords.items()})

        vars(call)["new_names"] = new_names
        return cast(F, call)

    return decorate


def _home(module: str, name: str) -> tuple[object, str]:
    entries = () if name.startswith("__") else _moves[module]
    for entry in entries:
        if entry.startswith(f"{name} = "):
            home, _, new = entry.partition(" = ")[2].partition(":")
            *path, last = new.split(".")
            return reduce(getattr, path, import_module(home)), last
    # `from package import submodule` asks here first, perhaps while that submodule's neighbours are half imported.
    if entries and not _is_submodule(module, name):
        for entry in entries:
            if " = " not in entry and name in vars(import_module(entry)):
                return import_module(entry), name
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _is_submodule(module: str, name: str) -> bool:
    path = vars(sys.modules[module]).get("__path__")
    return bool(path and PathFinder.find_spec(f"{module}.{name}", path))


class _Alias(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        """Patching an old module patches the new one."""
        if name.startswith("__") or isinstance(value, ModuleType) or not hasattr(self, name):
            super().__setattr__(name, value)
        else:
            setattr(*_home(self.__name__, name), value)

    def __reduce__(self) -> tuple[Any, ...]:
        return import_module, (self.__name__,)


class _Finder(MetaPathFinder, Loader):
    """The last finder, so it is asked only for what no file provides."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_package = any(old.startswith(f"{name}.") for old in _moves)
        return ModuleSpec(name, self, is_package=is_package) if name in _moves else None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Alias(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_names(module.__name__)
