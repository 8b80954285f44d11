"""Images in one folder for each class."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mmac.core.aliases import moved_names
from mmac.core.errors import MMACError
from mmac.data.classes import class_order, indices
from mmac.data.dataset import Dataset, Split, required_path
from mmac.data.images import Size, Source, decode_all, looks_like_image, square
from mmac.data.spec import DatasetSpec
from mmac.data.tree import read_tree

__getattr__ = moved_names(__name__)

Labelled = tuple[str, Source, str]  # name, file, class


def image_tree(path: Path) -> tuple[dict[str, Source], int]:
    """The images under a path, and the depth of their folders: 1 inside an archive's own top folder, else 0."""
    tree = {name: source for name, source in read_tree(path).items() if looks_like_image(name, source)}
    wrapped = len({name.split("/")[0] for name in tree}) == 1 and all(name.count("/") > 1 for name in tree)
    return tree, int(wrapped)


def labelled_images(tree: dict[str, Source], depth: int = 0) -> list[Labelled]:
    """The images of a tree, with the folder at `depth` as their class."""
    return [(name, source, name.split("/")[depth]) for name, source in tree.items() if name.count("/") > depth]


def read_split(files: Sequence[Labelled], names: Sequence[str], size: Size | None, where: Path) -> Split:
    """Decode labelled files."""
    labels = indices([label for _, _, label in files], names, where)
    return Split(decode_all(((f"{where}/{name}", source) for name, source, _ in files), 3, size), labels)


def load(spec: DatasetSpec) -> Dataset:
    """train/CLASS/ with test/CLASS/ or val/CLASS/; or CLASS/ alone, of which one in `test_every` is for tests."""
    from mmac.data.parquet import load_parquet, parquet_files  # which builds on this module

    path = required_path(spec)
    if parquet_files(path):
        return load_parquet(path, square(spec.size))
    tree, top = image_tree(path)

    def under(*folders: str) -> list[Labelled]:
        return [file for file in labelled_images(tree, top + 1) if file[0].split("/")[top].lower() in folders]

    train, test = under("train"), under("test") or under("val", "valid", "validation")
    if not test:
        files = train or labelled_images(tree, top)
        train, test = [file for i, file in enumerate(files) if i % spec.test_every], files[:: spec.test_every]
    if not train:
        raise MMACError(f"{path} has no images in class folders. Lay it out as train/CLASS/ and test/CLASS/.")
    names = class_order(label for _, _, label in train)
    both = read_split(train + test, names, square(spec.size), path)
    is_train = np.arange(len(both.labels)) < len(train)
    return Dataset(both.take(is_train), both.take(~is_train), names)
