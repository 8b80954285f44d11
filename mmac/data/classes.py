"""Class names, their order, and labels as indices into it."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from mmac.core.errors import MMACError, suggestion
from mmac.core.files import decode_text
from mmac.data.images import natural


def class_order(labels: Iterable[str]) -> list[str]:
    """Numeric order if every name starts with a number; else alphabetical, as torchvision's ImageFolder."""
    names = sorted(set(labels))
    return sorted(names, key=natural) if all(name[:1].isdigit() for name in names) else names


def read_class_names(text: str) -> list[str]:
    """The model's classes in order: from a file with one name a line, or from a comma-separated list."""
    is_file = len(text) < 250 and Path(text).is_file()
    if not is_file and "," not in text:
        raise MMACError(f"There is no file {text}. Give --classes a file with one name a line, or a,b,c.")
    parts = decode_text(Path(text).read_bytes(), text).splitlines() if is_file else text.split(",")
    return [name for part in parts if (name := part.strip())]


def indices(labels: Sequence[str], names: Sequence[str], where: Path) -> np.ndarray:
    """Each label's place in `names`. macOS spells accents differently in file names, which is allowed for."""
    places = {unicodedata.normalize("NFC", name): i for i, name in enumerate(names)}
    try:
        return np.array([places[unicodedata.normalize("NFC", label)] for label in labels], np.int64)
    except KeyError as error:
        raise MMACError(f"{where} has the unknown class {error}. {suggestion(error.args[0], names)}") from None


def respelled(labels: Sequence[str], names: Sequence[str]) -> list[str]:
    """Labels as `names` spells them: Tabby_Cat is 'tabby, tabby cat', if it can be nothing else."""

    def plain(name: str) -> str:
        return " ".join(unicodedata.normalize("NFC", name).casefold().replace("_", " ").replace("-", " ").split())

    meanings: dict[str, set[str]] = defaultdict(set)
    for name in names:
        for spelling in {name, *name.split(",")}:
            meanings[plain(spelling)].add(name)
    known = set(names)
    return [x if x in known or len(meanings[plain(x)]) != 1 else min(meanings[plain(x)]) for x in labels]
