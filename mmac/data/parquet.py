"""Images in Parquet or Arrow, as Hugging Face stores them: a column of {bytes, path} or of bytes, and one of labels."""

import json
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mmac.core.errors import MMACError, first_line, some
from mmac.core.inputs import SEVERAL_LABELS
from mmac.data.classes import class_order, indices
from mmac.data.dataset import Dataset, Split
from mmac.data.decoded import decoded_once
from mmac.data.images import Size, decode_all, is_grey
from mmac.data.tree import walk

SUFFIXES = (".parquet", ".arrow")
IMAGE_COLUMNS = ("img", "image", "images", "png", "jpg")
LABEL_COLUMNS = ("fine_label", "label", "labels", "classid", "class", "cls", "target")
SPLIT = re.compile(r"(?<![a-z])(train|val|test)(?:ing|id|idation|set|s)?(?![a-z])", re.IGNORECASE)


def parquet_files(path: Path) -> list[Path]:
    """The Parquet and Arrow files at or under a path, without the caches that `datasets` leaves beside them."""
    files = walk(path) if path.is_dir() else [path]
    return [file for file in files if file.suffix.lower() in SUFFIXES and not file.match("cache-*.arrow")]


def encoded_images(file: Path) -> Iterator[tuple[str, bytes]]:
    """Stream each row's name and image file."""
    table = _open(file)
    column = _column(table, file, IMAGE_COLUMNS)
    cells = (cell for batch in table.iter_batches(256, columns=[column]) for cell in batch[0].to_pylist())
    for row, cell in enumerate(cells):
        data = cell.get("bytes") if isinstance(cell, dict) else cell
        if not isinstance(data, bytes):
            raise MMACError(f"Row {row} of {file} holds no image file in '{column}'. Embed the images' bytes.")
        yield f"{file}[{row}]", data


def count_rows(files: Sequence[Path]) -> int:
    """How many images some files hold."""
    return sum(_open(file).read([]).num_rows for file in files)


def read_labels(files: Sequence[Path]) -> tuple[list[Any], list[str] | None]:
    """The labels, numbers or names, and the class names if the files state them."""
    labels, names = [], None
    for file in files:
        table = _open(file)
        column = _column(table, file, LABEL_COLUMNS)
        labels += table.read([column])[0].to_pylist()
        if None in labels:
            raise MMACError(f"{file} has rows without a label. Fill them in or remove them.")
        if any(isinstance(label, list) and len(label) != 1 for label in labels):
            raise MMACError(f"Rows of {file} have several labels. {SEVERAL_LABELS}")
        labels = [label[0] if isinstance(label, list) else label for label in labels]
        metadata = json.loads((table.schema_arrow.metadata or {}).get(b"huggingface", "{}"))
        names = metadata.get("info", {}).get("features", {}).get(column, {}).get("names")
    if not labels:
        raise MMACError(f"{files[0]} has no rows. Give a file with images.")
    return labels, names


def read_images(files: Sequence[Path], channels: int, size: Size | None) -> np.ndarray:
    """All the images of some files."""
    return decode_all((named for file in files for named in encoded_images(file)), channels, size)


def splits_of(path: Path) -> dict[str, list[Path]]:
    """The files of the splits train, val and test, by their own names or their folders'. Only labelled splits count."""
    found: dict[str, list[Path]] = {}
    configs = set()
    for file in parquet_files(path):
        parts = file.relative_to(path).parts
        marks = [(i, match) for i, part in enumerate(parts) if (match := SPLIT.search(part))]
        if marks:
            depth, match = marks[0]
            configs.add("/".join([*parts[:depth], parts[depth][: match.start()]]).rstrip("/-_."))
            found.setdefault(match[1].lower(), []).append(file)
    if len(configs) > 1:
        raise MMACError(
            f"{path} holds {len(configs)} configurations of a data set: {some(sorted(c or '.' for c in configs))}. "
            "Give the folder of one."
        )
    return {split: files for split, files in found.items() if split == "train" or _is_labelled(files[0])}


def _is_labelled(file: Path) -> bool:
    """A split whose answers are secret has −1 or nothing in their place."""
    table = _open(file)
    if not {name.lower() for name in table.schema_arrow.names} & set(LABEL_COLUMNS):
        return False
    return any(label not in (-1, None) for label in table.read([_column(table, file, LABEL_COLUMNS)])[0].to_pylist())


def clean_files(path: Path) -> tuple[list[Path], list[str]]:
    """The files to take a clean set from, and a note if they are one split of several."""
    found = splits_of(path) if path.is_dir() else {}
    if not found or len(next(iter(found.values()))) == len(parquet_files(path)):
        return parquet_files(path), []
    taken = next(split for split in ("val", "test", "train") if split in found)
    return found[taken], [f"Used the split '{taken}' of {path} alone. For another, give its file as --clean."]


def load_parquet(path: Path, size: Size | None, flip: bool = True) -> Dataset:
    """A data set from files or folders named train*, and test* or else val*. Grey images keep their one channel."""
    found = splits_of(path) if path.is_dir() else {}
    files = [found.get("train", []), found.get("test") or found.get("val", [])]
    if not all(files):
        raise MMACError(f"{path} must be a folder with both train*.parquet and a labelled test*.parquet (or val*).")
    (train, names), (test, _) = (read_labels(part) for part in files)
    if isinstance(train[0], str):
        names = names or class_order(train)
        train, test = (indices(labels, names, path).tolist() for labels in (train, test))
    grey = is_grey(encoded_images(files[0][0]))
    options = ("grey", size) if grey else size
    splits = [
        Split(decoded_once(part, options, partial(read_images, part, 1 if grey else 3, size)), np.array(y, np.int64))
        for part, y in zip(files, (train, test), strict=True)
    ]
    # A mirror turns writing into something else. The ten digits in colour are house numbers.
    writing = grey or names == list("0123456789")
    return Dataset(splits[0], splits[1], names or [str(c) for c in range(max(train) + 1)], flip and not writing)


class _ArrowFile:
    """What `save_to_disk` writes, with the methods of a Parquet file that are used here. It is mapped, not read."""

    def __init__(self, file: Path) -> None:
        self.table = pa.ipc.open_stream(pa.memory_map(str(file))).read_all()
        self.schema_arrow = self.table.schema

    def read(self, columns: list[str]) -> pa.Table:
        return self.table.select(columns)

    def iter_batches(self, rows: int, columns: list[str]) -> list[pa.RecordBatch]:
        return self.read(columns).to_batches(rows)


def _open(file: Path) -> pq.ParquetFile | _ArrowFile:
    try:
        if file.suffix.lower() == ".arrow":
            return _ArrowFile(file)
        return pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise MMACError(
            f"{file} is not a Parquet file or Arrow stream ({first_line(error)}). Fetch it again."
        ) from None


def _column(table: pq.ParquetFile | _ArrowFile, file: Path, wanted: Sequence[str]) -> str:
    columns = {name.lower(): name for name in table.schema_arrow.names}
    for name in wanted:
        if name in columns:
            return columns[name]
    raise MMACError(f"{file} has the columns {', '.join(columns.values())}. Name one of them '{wanted[1]}'.")
