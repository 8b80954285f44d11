"""Images in Parquet, as Hugging Face stores them: a column of {bytes, path} or of bytes, and one of labels."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mmac.core.errors import MMACError, first_line
from mmac.data.classes import class_order, indices
from mmac.data.dataset import Dataset, Split
from mmac.data.decoded import decoded_once
from mmac.data.images import Size, decode_all
from mmac.data.tree import walk

IMAGE_COLUMNS = ("img", "image", "images", "png", "jpg")
LABEL_COLUMNS = ("fine_label", "label", "labels", "classid", "class", "cls", "target")


def parquet_files(path: Path) -> list[Path]:
    """The Parquet files at or under a path."""
    return [file for file in (walk(path) if path.is_dir() else [path]) if file.suffix.lower() == ".parquet"]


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


def read_labels(files: Sequence[Path]) -> tuple[list[Any], list[str] | None]:
    """The labels, numbers or names, and the class names if the files state them."""
    labels, names = [], None
    for file in files:
        table = _open(file)
        column = _column(table, file, LABEL_COLUMNS)
        labels += table.read([column])[0].to_pylist()
        if None in labels:
            raise MMACError(f"{file} has rows without a label. Fill them in or remove them.")
        metadata = json.loads((table.schema_arrow.metadata or {}).get(b"huggingface", "{}"))
        names = metadata.get("info", {}).get("features", {}).get(column, {}).get("names")
    if not labels:
        raise MMACError(f"{files[0]} has no rows. Give a file with images.")
    return labels, names


def read_images(files: Sequence[Path], channels: int, size: Size | None) -> np.ndarray:
    """All the images of some files."""
    return decode_all((named for file in files for named in encoded_images(file)), channels, size)


def load_parquet(path: Path, size: Size | None, flip: bool = True) -> Dataset:
    """A data set from files or folders named train*, and test* or else val*."""

    def named(prefix: str) -> list[Path]:
        parts = {file: file.relative_to(path).parts for file in parquet_files(path)}
        return [file for file in parts if any(part.lower().startswith(prefix) for part in parts[file])]

    files = [named("train"), named("test") or named("val")]
    if not all(files):
        raise MMACError(f"{path} must be a folder with both train*.parquet and test*.parquet (or val*).")
    (train, names), (test, _) = (read_labels(part) for part in files)
    if isinstance(train[0], str):
        names = names or class_order(train)
        train, test = (indices(labels, names, path).tolist() for labels in (train, test))
    splits = [
        Split(decoded_once(part, size, partial(read_images, part, 3, size)), np.array(labels, np.int64))
        for part, labels in zip(files, (train, test), strict=True)
    ]
    return Dataset(splits[0], splits[1], names or [str(c) for c in range(max(train) + 1)], flip)


def _open(file: Path) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise MMACError(f"{file} is not a Parquet file ({first_line(error)}). Fetch it again.") from None


def _column(table: pq.ParquetFile, file: Path, wanted: Sequence[str]) -> str:
    columns = {name.lower(): name for name in table.schema_arrow.names}
    for name in wanted:
        if name in columns:
            return columns[name]
    raise MMACError(f"{file} has the columns {', '.join(columns.values())}. Name one of them '{wanted[1]}'.")
