"""The order of a model's classes, as people keep it in a file."""

import ast
import json
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from mmac.core.errors import MMACError
from mmac.core.files import decode_text

NUMBER_FIRST = re.compile(r"(?P<index>\d+)(?:\s*[:,;=|)]\s*|\.?\s+)(?P<name>.+)")
NUMBER_LAST = re.compile(r"(?P<name>.+?)(?:\s*[:,;=|]\s*|\s+)(?P<index>\d+)")


def read_class_names(text: str, labels: Collection[object] = ()) -> list[str]:
    """The model's classes in order, from a comma-separated list or from a file.

    A file has a name on each line, with or without its number; or JSON or a Python literal, which is a list or a
    mapping between names and numbers. A line that is one of the images' `labels`, such as "2 stars", stays whole.
    """
    if len(text) >= 250 or not Path(text).is_file():
        if "," not in text:
            raise MMACError(f"There is no file {text}. Give --classes a file with one name a line, or a,b,c.")
        return _stripped(text.split(","))
    content = decode_text(Path(text).read_bytes(), text).strip()
    if content.startswith(("[", "{")):
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, RecursionError, TypeError):
                found = parse(content)
                break
        else:
            raise MMACError(f"{text} starts like JSON, but is not. Correct it, or put one name on each line.")
        return _of_literal(found, text)
    lines = _stripped(content.splitlines())
    if len(lines) == 1:
        return _stripped(lines[0].split(","))
    if not set(lines).isdisjoint(map(str, labels)):
        return lines
    for pattern in (NUMBER_FIRST, NUMBER_LAST):
        matches = [pattern.fullmatch(line) for line in lines]
        if len(numbered := [match for match in matches if match]) > 1 and all(matches[1:]):  # under any headings
            pairs = [(int(match["index"]), match["name"].strip("\"', ")) for match in numbered]
            if (names := _in_order(pairs)) and len(set(names)) > 1:
                return names
    return lines


def _stripped(parts: list[str]) -> list[str]:
    return [name for part in parts if (name := part.strip())]


def _in_order(pairs: list[tuple[int, str]]) -> list[str] | None:
    """The names by their numbers, if those count up from 0 or from 1."""
    numbers = sorted(number for number, _ in pairs)
    whole = numbers in (list(range(len(pairs))), list(range(1, len(pairs) + 1)))
    return [name for _, name in sorted(pairs)] if whole else None


def _of_literal(found: Any, where: str) -> list[str]:
    if isinstance(found, dict):
        for key in ("id2label", "class_to_idx", "classes", "names", "labels"):
            if isinstance(found.get(key), dict | list):
                return _of_literal(found[key], where)
    if isinstance(found, list):
        return list(map(_name, found))
    pairs = list(found.items()) if isinstance(found, dict) else []
    # A number that is no string is the index, as in ImageFolder's {"10": 2}.
    pairs = [(value, key) for key, value in pairs] if all(isinstance(value, int) for _, value in pairs) else pairs
    for each in (pairs, [(value, key) for key, value in pairs]):
        if all(str(key).isdecimal() for key, _ in each) and (
            names := _in_order([(int(key), _name(value)) for key, value in each])
        ):
            return names
    raise MMACError(f"{where} does not number its classes 0, 1, 2 and so on. List one name for each output, in order.")


def _name(value: Any) -> str:
    """Keras gives an ImageNet class as [its WordNet id, its name]."""
    return " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
