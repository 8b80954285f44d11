"""Class names, their order, and labels as indices into it."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from mmac.core.aliases import moved_names
from mmac.core.errors import MMACError, suggestion
from mmac.data.images import natural

__getattr__ = moved_names(__name__)


def class_order(labels: Iterable[str]) -> list[str]:
    """Numeric order if every name starts with a number; else alphabetical, as torchvision's ImageFolder."""
    names = sorted(set(labels))
    return sorted(names, key=natural) if all(name[:1].isdigit() for name in names) else names


def indices(labels: Sequence[str], names: Sequence[str], where: Path) -> np.ndarray:
    """Each label's place in `names`. macOS spells accents differently in file names, which is allowed for."""
    places = {unicodedata.normalize("NFC", name): i for i, name in enumerate(names)}
    counts = Counter(unicodedata.normalize("NFC", name) for name in names)
    if twice := [label for label in set(labels) if counts[unicodedata.normalize("NFC", label)] > 1]:
        outputs = " and ".join(str(i) for i, name in enumerate(names) if name == min(twice))
        raise MMACError(
            f"'{min(twice)}' names more than one output ({outputs}), so its images in {where} could be of either. "
            "Number the folders, or the labels, by the model's outputs."
        )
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
        parts = re.split(r",|(?<=^n\d{8}) ", name)  # ImageNet's lists put a WordNet id before the synonyms
        for spelling in {name, *parts}:
            meanings[plain(spelling)].add(name)
    known = set(names)
    return [x if x in known or len(meanings[plain(x)]) != 1 else min(meanings[plain(x)]) for x in labels]


def look_like_tags(labels: Iterable[str]) -> bool:
    """Whether several labels are lists of other labels, as "haze water" is beside "haze" and "water"."""
    distinct = set(labels)
    tags = [set(re.split(r"\s*[;|,]\s*|\s+", label)) for label in distinct]
    return sum(len(each) > 1 and each <= distinct for each in tags) > 1
