"""Reading a study from YAML, and changing one from the command line."""

import copy
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.constructor import DuplicateKeyError

from mmac.core.errors import MMACError
from mmac.core.files import decode_text
from mmac.core.schema import explain, same_name
from mmac_ray.study.fields import listed
from mmac_ray.study.schema import Study

MAX_VALUES = 1_000_000  # after aliases are expanded
MAX_BYTES = 1_000_000


def _parse(text: str, name: object) -> Any:
    too_many = MMACError(f"{name} expands to over {MAX_VALUES:,} values or 20 levels. Simplify its aliases.")
    try:
        with warnings.catch_warnings(action="ignore"):
            if _expanded_size(YAML(typ="safe", pure=True).compose(text), {}) > MAX_VALUES:
                raise too_many
            data = YAML(typ="safe", pure=True).load(text)  # YAML 1.2: 1e-3 is a number, and `no` is a word
    except MMACError:
        raise
    except (YAMLError, RecursionError, ValueError, TypeError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or str(error)
        where = f"{name}, line {mark.line + 1}" if mark else name
        if isinstance(error, DuplicateKeyError):
            raise MMACError(f"{where}: {problem.partition(' with value')[0]}. Remove one.") from None
        raise MMACError(f"{where}: {problem}. Check the brackets and quotes, and use plain spaces.") from None

    def unshared(value: Any, depth: int = 0) -> Any:
        if depth > 20:
            raise too_many
        if isinstance(value, dict):
            return {key: unshared(item, depth + 1) for key, item in value.items()}
        return [unshared(item, depth + 1) for item in value] if isinstance(value, list) else value

    return unshared(data)


def _expanded_size(node: Any, known: dict[int, int]) -> int:
    """How many values a YAML node stands for, once its aliases and merge keys are written out."""
    if not isinstance(getattr(node, "value", None), list):
        return 1
    if id(node) not in known:
        known[id(node)] = MAX_VALUES  # if it holds itself
        children = (each for item in node.value for each in (item if isinstance(item, tuple) else [item]))
        known[id(node)] = 1 + sum(_expanded_size(child, known) for child in children)
    return known[id(node)]


def read_study(path: Path) -> dict[str, Any]:
    """The keys of a study file, not yet validated. The study is named after the file unless it says otherwise."""
    if not path.is_file():
        raise MMACError(f"There is no study file {path}. Check the path, or leave it out for the built-in study.")
    if path.stat().st_size > MAX_BYTES:
        raise MMACError(f"{path} is larger than the limit of 1 MB for a study file. Use lists and grids, or a script.")
    data = _parse(decode_text(path.read_bytes(), path), path)
    if not isinstance(data, dict):
        raise MMACError(f"{path} holds no study. Write `key: value` lines, as in sweeps/example.yaml.")
    return data if any(same_name(key, "name") for key in data) else {"name": path.stem, **data}


def resolve(data: dict[str, Any], settings: Sequence[str] = (), data_path: Path | None = None) -> Study:
    """Apply `--set` and `--data`, and validate."""
    changed: list[list[str]] = []
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not (key and equals):
            raise MMACError(f"--set {setting} has no value. Write it as key.path=value, as in search.trials=24.")
        changed.append(key.split("."))
        _assign(data, changed[-1], _parse(text, f"--set {key}"))
    _drop_orphaned_searches(data, changed)
    if data_path is not None:
        _assign(data, ["dataset", "path"], data_path)
    try:
        return Study.model_validate(data)
    except ValidationError as error:
        raise MMACError(f"The study is invalid.\n{explain(error)}") from None


def _drop_orphaned_searches(data: dict[str, Any], changed: list[list[str]]) -> None:
    """When `--set` takes a defense out of `defenses` or `search.tune`, the search that the file gave it goes too."""

    def was_set(*path: str) -> bool:
        return any(len(each) >= len(path) and all(map(same_name, each, path)) for each in changed)

    def among(name: Any, names: Any) -> bool:
        return any(same_name(name, each) or same_name(each, "all") for each in listed(names))

    search = data.get(_key(data, "search"))
    if not isinstance(search, dict) or not (was_set("defenses") or was_set("search", "tune")):
        return
    tune, spaces = _key(search, "tune"), _key(search, "spaces")
    defenses = data.get(_key(data, "defenses"), "all")
    if isinstance(search.get(tune), list) and not was_set("search", "tune"):
        search[tune] = [name for name in search[tune] if among(name, defenses)] or None
    if isinstance(search.get(spaces), dict):
        search[spaces] = {
            name: space
            for name, space in search[spaces].items()
            if was_set("search", "spaces", name) or (among(name, defenses) and among(name, search.get(tune)))
        }


def _key(mapping: dict[Any, Any], name: str) -> Any:
    """A key as the mapping spells it."""
    return next((known for known in mapping if same_name(known, name)), name)


def _assign(node: Any, path: list[str], value: Any) -> None:
    """Set a nested key. In a list, a number picks one entry, and a name reaches into them all."""
    key: Any = path[0]
    if isinstance(node, list) and not key.isdecimal():
        for entry in node:
            _assign(entry, path, copy.deepcopy(value))
        node[:] = {repr(entry): entry for entry in node}.values()  # entries that differed only in this key
        return
    if isinstance(node, list) and int(key) < len(node):
        key = int(key)
    elif isinstance(node, dict):
        if (dotted := _key(node, ".".join(path))) in node:  # as a grid's axes are written
            path = [dotted]
        key = _key(node, path[0])
        node.setdefault(key, None)
    else:
        raise MMACError(f"--set can't reach '{'.'.join(path)}' in {node!r}. Check the key, or set the whole value.")
    if len(path) == 1:
        node[key] = value
        return
    if node[key] is None or isinstance(node[key], str):
        node[key] = {} if node[key] is None else {"name": node[key]}
    _assign(node[key], path[1:], value)
