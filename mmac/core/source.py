"""A hash of a researcher's class: its source, and all of their own that it uses."""

import ast
import hashlib
import inspect
import re
import sys
import textwrap
from pathlib import Path
from types import ModuleType
from typing import Any

from mmac.core.errors import MMACError


def _root(module: ModuleType | None) -> Path | None:
    """The folder on Python's path that a module was found in."""
    file = getattr(module, "__file__", None)
    if module is None or file is None:
        return None
    return Path(file).absolute().parents[module.__name__.count(".") + (Path(file).stem == "__init__")]


class Source:
    """What determines how a class behaves. An edit elsewhere in its script changes nothing here."""

    def __init__(self, kind: type) -> None:
        self.modules: set[ModuleType] = set()  # the researcher's own that it needs
        self._seen: set[int] = set()
        self._home = sys.modules.get(kind.__module__)
        try:
            text = self._definition(kind)
        except (OSError, TypeError):
            raise MMACError(f"The source of {kind.__name__} can't be read. Define the class in a .py file.") from None
        self.digest = hashlib.sha256(text.encode()).hexdigest()[:16]

    def _is_own(self, module: ModuleType | None) -> bool:
        """Whether a module is of the class's own package, or lies beside its script."""
        if module is None or self._home is None:
            return False
        package, root = module.__name__.partition(".")[0], _root(self._home)
        beside = root is not None and root == _root(module) and root.name not in ("site-packages", "dist-packages")
        return package not in ("mmac", "mmac_ray") and (beside or package == self._home.__name__.partition(".")[0])

    def _definition(self, thing: Any) -> str:
        self._seen.add(id(thing))
        if self._is_own(module := sys.modules.get(thing.__module__)):
            self.modules.add(module)  # type: ignore[arg-type]
        text = inspect.getsource(thing)
        try:
            tree = ast.parse(textwrap.dedent(text))
            text, names = ast.unparse(tree), {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        except SyntaxError:  # a lambda in the middle of a statement
            names = set(re.findall(r"\w+", text))
        used = {name: value for name, value in vars(module).items() if name in names} if module else {}
        members = vars(thing) if inspect.isclass(thing) else {"": thing}
        for name, member in members.items():
            if inspect.isfunction(member) and member.__closure__:
                used |= inspect.getclosurevars(member).nonlocals
            elif isinstance(member, int | float | str | tuple | list | dict) and not name.startswith(("_", "model_")):
                used[f".{name}"] = member
        parts = [f"{name}={self._value(value)}" for name, value in sorted(used.items())]
        return "\n".join([text, *parts, *map(self._value, getattr(thing, "__bases__", ()))])

    def _value(self, value: Any) -> str:
        if isinstance(value, ModuleType):
            if not self._is_own(value) or value.__name__ == "__main__":
                return value.__name__
            self.modules.add(value)
            return inspect.getsource(value)
        value = getattr(value, "__wrapped__", value)
        if inspect.isclass(value) or inspect.isfunction(value):
            own = self._is_own(sys.modules.get(value.__module__)) and id(value) not in self._seen
            return self._definition(value) if own else value.__qualname__
        if hasattr(value, "state_dict"):
            return self._value([type(value), value.state_dict()])
        if isinstance(value, dict | list | tuple):
            return str([self._value(item) for item in (value.items() if isinstance(value, dict) else value)])
        if isinstance(value, set | frozenset):
            return str(sorted(map(self._value, value)))
        if hasattr(value, "tolist"):  # an array's repr leaves most of it out
            return str(value.tolist())
        return re.sub(r" at 0x[0-9a-f]+", "", repr(value))
