"""GTSRB, the German traffic signs. They are never mirrored: that would turn left into right."""

import csv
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

ANSWERS = "GT-final_test.csv"


def load(spec: DatasetSpec) -> Dataset:
    """Training images in numbered folders under *Train*, test images under *Test*, and their CSV, or Kaggle's."""
    path, size = required_path(spec), square(spec.size or 32)
    if parquet_files(path):
        return load_parquet(path, size, flip=False)
    train: list[Labelled] = []
    unlabelled, answers = {}, ""
    # Kaggle's archive holds each folder twice, as Train and as train.
    for name, source in {name.lower(): source for name, source in read_tree(path).items()}.items():
        file = PurePosixPath(name)
        if file.name in (ANSWERS.lower(), "test.csv"):
            answers = decode_text(content(source), name)
        elif is_image(name) and "train" in name and file.parent.name.isdecimal():
            train.append((name, source, str(int(file.parent.name))))
        elif is_image(name) and "test" in name:
            unlabelled[file.name] = (name, source)
    if not (train and answers and unlabelled):
        raise MMACError(
            f"{path} must hold GTSRB's Final_Training and Final_Test folders and {ANSWERS}, or Kaggle's Train and "
            "Test folders and Test.csv."
        )
    lines = answers.splitlines()
    try:
        rows = csv.DictReader(lines, delimiter=";" if ";" in lines[0] else ",")
        files = ((PurePosixPath(row.get("Path") or row["Filename"]).name.lower(), row["ClassId"]) for row in rows)
        test = [(*unlabelled[name], str(int(label))) for name, label in files]
    except (KeyError, ValueError, TypeError) as error:
        raise MMACError(f"The test labels in {path} don't match its images ({error}). Use the original CSV.") from None
    names = class_order(label for _, _, label in train)
    return Dataset(read_split(train, names, size, path), read_split(test, names, size, path), names, flip=False)
