"""Tiny ImageNet. Its test labels are private, so the validation images are the test set."""

from pathlib import PurePosixPath

from mmac.core.errors import MMACError
from mmac.core.files import decode_text
from mmac.data.classes import class_order
from mmac.data.dataset import Dataset, required_path
from mmac.data.folder import Labelled, read_split
from mmac.data.images import is_image, square
from mmac.data.parquet import load_parquet, parquet_files
from mmac.data.spec import DatasetSpec
from mmac.data.tree import content, read_tree

ANSWERS = "val_annotations.txt"


def load(spec: DatasetSpec) -> Dataset:
    """train/WNID/images/, and val/images/ with its annotations."""
    path, size = required_path(spec), square(spec.size or 64)
    if parquet_files(path):
        return load_parquet(path, size)
    train: list[Labelled] = []
    unlabelled, answers = {}, ""
    for name, source in read_tree(path).items():
        parts = PurePosixPath(name).parts
        if parts[-1] == ANSWERS:
            answers = decode_text(content(source), name)
        elif is_image(name) and "train" in parts[:-2]:
            train.append((name, source, parts[parts.index("train") + 1]))
        elif is_image(name) and "val" in parts:
            unlabelled[parts[-1]] = (name, source)
    if not (train and answers and unlabelled):
        raise MMACError(f"{path} must hold Tiny ImageNet's train/ and val/ folders, and val/{ANSWERS}.")
    try:
        test = [(*unlabelled[row[0]], row[1]) for row in map(str.split, answers.splitlines()) if row]
    except (KeyError, IndexError) as error:
        raise MMACError(f"{ANSWERS} in {path} doesn't match the images ({error}). Use the original.") from None
    names = class_order(label for _, _, label in train)
    return Dataset(read_split(train, names, size, path), read_split(test, names, size, path), names)
