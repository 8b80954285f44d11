"""A data set in memory, and the three disjoint parts of its test set."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np

from mmac.core.errors import MMACError
from mmac.data import DATASETS
from mmac.data.spec import DatasetSpec


class Split(NamedTuple):
    """Images as NCHW bytes, and their class indices."""

    images: np.ndarray
    labels: np.ndarray

    def take(self, index: np.ndarray) -> "Split":
        """A copy of some of the images."""
        return Split(self.images[index], self.labels[index])


@dataclass(frozen=True)
class Dataset:
    """Training and test images. `flip` says whether a mirrored image keeps its class."""

    train: Split
    test: Split
    class_names: list[str]
    flip: bool = True

    @property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.class_names)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(C, H, W)."""
        _, channels, height, width = self.train.images.shape
        return channels, height, width

    @cached_property
    def digest(self) -> str:
        """A hash of the pixels and labels, whatever files they came from."""
        digest = hashlib.sha256(repr((self.shape, self.classes, self.flip)).encode())
        for array in (*self.train, *self.test):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]


def load_dataset(spec: DatasetSpec) -> Dataset:
    """Read a data set, and check that it can be trained on and cut three ways."""
    if spec.path is not None and spec.name != "digits" and not spec.path.exists():
        raise MMACError(f"There is no data at {spec.path}. Correct dataset.path, or pass --data PATH.")
    data: Dataset = resolve_name(DATASETS[spec.name])(spec)
    data = data if spec.flip is None else replace(data, flip=spec.flip)
    if spec.train_images is not None:
        sample = np.random.default_rng(0).permutation(len(data.train.labels))[: spec.train_images]
        data = replace(data, train=data.train.take(np.sort(sample)))
    if data.classes < 2:
        raise MMACError(f"{spec.path} has {data.classes} class. A classifier needs two or more.")
    for name, split in (("training", data.train), ("test", data.test)):
        if split.labels.min() < 0 or split.labels.max() >= data.classes:
            raise MMACError(f"The {name} labels in {spec.path} are not all in 0 to {data.classes - 1}. Fix them.")
    counts = np.bincount(data.test.labels, minlength=data.classes)
    if counts.min() < 3:
        raise MMACError(
            f"Class '{data.class_names[counts.argmin()]}' has {counts.min()} test images. Each class needs "
            "at least 3: for the clean set, the search split and the report split."
        )
    return data


def required_path(spec: DatasetSpec) -> Path:
    """The path of a data set that is never downloaded."""
    if spec.path is None:
        raise MMACError(f"The {spec.name} data set needs its files. Set dataset.path, or pass --data PATH.")
    return spec.path


class Cut:
    """The test set's three parts. Each class gives its first images to the defenders, its last to the search.

    The search split does not depend on the clean sets' sizes, so a configuration tuned in one study has
    never seen another study's report split. No clean set takes more than half of a class.
    """

    def __init__(
        self, labels: np.ndarray, largest_clean: int, search_share: float, report_per_class: int | None = None
    ) -> None:
        # A fixed shuffle, since test sets are often stored in tracks of near-identical frames.
        order = np.random.default_rng(0).permutation(len(labels))
        self._pools: list[np.ndarray] = []
        search, report = [], []
        for label in np.unique(labels):
            index = order[labels[order] == label]
            clean, searched = min(largest_clean, len(index) // 2), max(int(search_share * len(index)), 1)
            self._pools.append(index[:clean])
            report.append(index[clean:-searched][-(report_per_class or len(index)) :])
            search.append(index[-searched:])
        self.search, self.report = np.concatenate(search), np.concatenate(report)

    def clean(self, per_class: int) -> np.ndarray:
        """A defender's clean set. A smaller one is part of a larger one."""
        return np.concatenate([pool[:per_class] for pool in self._pools])
