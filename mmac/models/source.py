"""A model that the user's own Python code builds."""

import importlib.util
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import nn

from mmac.core.errors import MMACError, first_line, suggestion
from mmac.graph.wrappers import unwrapped


@contextmanager
def importable(*folders: Path) -> Iterator[None]:
    """Let imports find what is in these folders and the current one, as a training script's did."""
    added = [str(folder.absolute()) for folder in (*folders, Path.cwd())]
    sys.path[:0] = added
    invalidate_caches()
    try:
        yield
    finally:
        for folder in added:
            sys.path.remove(folder)


@contextmanager
def opened(path: Path) -> Iterator[ModuleType]:
    """Run a Python file. It may import its neighbours, and its package by relative or absolute names."""
    if not path.is_file():
        raise MMACError(f"There is no model file {path}. Check the path before the colon.")
    file = path.resolve()
    # Folders between the current one and the file are packages even without an __init__.py.
    root = next(
        folder
        for folder in file.parents
        if not ((folder / "__init__.py").is_file() or Path.cwd() in folder.parents) or folder == folder.parent
    )
    with importable(file.parent, *(folder for folder in file.parents[1:] if root in (folder, *folder.parents))):
        try:
            module = _run(file, root)
        except Exception as error:
            raise MMACError(f"{path} failed ({first_line(error)}). Check that Python can import it.") from None
        yield module


def _run(file: Path, root: Path) -> ModuleType:
    parts = file.relative_to(root).with_suffix("").parts
    if len(parts) > 1 and "from ." in file.read_text(errors="replace"):
        for loaded in [name for name in sys.modules if name.partition(".")[0] == parts[0]]:
            if str(root / parts[0]) not in getattr(sys.modules.get(parts[0]), "__path__", ()):
                del sys.modules[loaded]  # another package of the same name
        with importable(root):
            return import_module(".".join(parts).removesuffix(".__init__"))
    spec = importlib.util.spec_from_file_location(f"mmac_user_{file.stem}", file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def from_file(path: Path, name: str, arguments: Mapping[str, Any]) -> nn.Module:
    """Call the class or function of this name."""
    with opened(path) as module:
        if not callable(build := getattr(module, name, None)):
            known = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
            raise MMACError(f"{path} has no class or function '{name}'. {suggestion(name, known)}")
        try:
            model = build if isinstance(build, nn.Module) else build(**arguments)
        except Exception as error:
            wanted = " ".join(f"--arg {argument}=VALUE" for argument in _required(build) if argument not in arguments)
            remedy = f"Give its arguments: {wanted}" if wanted else "It must return the model; --arg gives it arguments"
            raise MMACError(f"{path}:{name} failed ({first_line(error)}). {remedy}, as in --arg classes=10.") from None
    if not isinstance(model, nn.Module):
        raise MMACError(f"{path}:{name} returned a {type(model).__name__}. Return a torch.nn.Module.")
    return unwrapped(model)


def _required(build: Any) -> list[str]:
    parameters = inspect.signature(build).parameters.values()
    return [p.name for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


@contextmanager
def as_main(path: Path) -> Iterator[None]:
    """Lend a file's classes to `__main__`, which is where a script that pickled its own model had them."""
    with opened(path) as module:
        main = vars(sys.modules["__main__"])
        lent = {name: value for name, value in vars(module).items() if name not in main}
        main.update(lent)
        try:
            yield
        finally:
            for name in lent:
                del main[name]
