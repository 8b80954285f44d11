"""Reading a study from YAML, and changing one from the command line."""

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
from mmac_ray.study.schema import Study

MAX_VALUES = 1_000_000  # after aliases are expanded


def _parse(text: str, name: object) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            data = YAML(typ="safe", pure=True).load(text)  # YAML 1.2: 1e-3 is a number, and `no` is a word
    except (YAMLError, RecursionError, ValueError, TypeError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or str(error)
        where = f"{name}, line {mark.line + 1}" if mark else name
        if isinstance(error, DuplicateKeyError):
            raise MMACError(f"{where}: {problem.partition(' with value')[0]}. Remove one.") from None
        raise MMACError(f"{where}: {problem}. Check the brackets and quotes, and use plain spaces.") from None
    budget = iter(range(MAX_VALUES))

    def unshared(value: Any, depth: int = 0) -> Any:
        if next(budget, None) is None or depth > 20:
            raise MMACError(f"{name} expands to over {MAX_VALUES:,} values or 20 levels. Simplify its aliases.")
        if isinstance(value, dict):
            return {key: unshared(item, depth + 1) for key, item in value.items()}
        return [unshared(item, depth + 1) for item in value] if isinstance(value, list) else value

    return unshared(data)


def read_study(path: Path) -> dict[str, Any]:
    """The keys of a study file, not yet validated. The study is named after the file unless it says otherwise."""
    if not path.is_file():
        raise MMACError(f"There is no study file {path}. Check the path, or leave it out for the built-in study.")
    data = _parse(decode_text(path.read_bytes(), path), path)
    if not isinstance(data, dict):
        raise MMACError(f"{path} holds no study. Write `key: value` lines, as in sweeps/example.yaml.")
    return data if any(same_name(key, "name") for key in data) else {"name": path.stem, **data}


def resolve(data: dict[str, Any], settings: Sequence[str] = (), data_path: Path | None = None) -> Study:
    """Apply `--set` and `--data`, and validate."""
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not (key and equals):
            raise MMACError(f"--set {setting} has no value. Write it as key.path=value, as in search.trials=24.")
        _assign(data, key.split("."), _parse(text, f"--set {key}"))
    if data_path is not None:
        _assign(data, ["dataset", "path"], data_path)
    try:
        return Study.model_validate(data)
    except ValidationError as error:
        raise MMACError(f"The study is invalid.\n{explain(error)}") from None


def _assign(node: Any, path: list[str], value: Any) -> None:
    """Set a nested key. In a list, a number picks one entry, and a name reaches into them all."""
    key: Any = path[0]
    if isinstance(node, list) and not key.isdecimal():
        for entry in node:
            _assign(entry, path, value)
        return
    if isinstance(node, list) and int(key) < len(node):
        key = int(key)
    elif isinstance(node, dict):
        key = next((known for known in node if same_name(known, key)), key)
        node.setdefault(key, None)
    else:
        raise MMACError(f"--set can't reach '{'.'.join(path)}' in {node!r}. Check the key, or set the whole value.")
    if len(path) == 1:
        node[key] = value
        return
    if node[key] is None or isinstance(node[key], str):
        node[key] = {} if node[key] is None else {"name": node[key]}
    _assign(node[key], path[1:], value)
