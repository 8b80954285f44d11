"""The images that a user brings: a labelled clean set, or a stream to predict on."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.errors import MMACError, MMACWarning, first_line
from mmac.core.framing import STRETCH, Framing
from mmac.core.inputs import as_images
from mmac.core.pixels import as_float
from mmac.data import parquet
from mmac.data.classes import class_order, indices, respelled
from mmac.data.classes import read_class_names as read_class_names
from mmac.data.images import Size, Source, decode, decode_all, looks_like_image
from mmac.data.layout import read_layout
from mmac.data.table import SUFFIXES
from mmac.data.tree import hidden, walk

IMAGE_KEYS = ("images", "image", "x", "data", "arr_0")
LABEL_KEYS = ("labels", "label", "y", "targets", "arr_1")


class CleanSet(NamedTuple):
    """Images, and their labels as the files give them: class indices, or names. Without labels, an empty list."""

    images: Tensor
    labels: list[Any]
    names: list[str] | None  # the class order, where the files state one
    files: Sequence[str] = ()  # each image's name
    folders: Sequence[str] = ()  # the classes that have one, even an empty one
    notes: Sequence[str] = ()  # what was chosen or skipped


def read_clean(
    path: Path,
    channels: int | None,
    size: Size | None,
    framing: Framing = STRETCH,
    table: Path | None = None,
    labelled: bool = True,
) -> CleanSet:
    """Read a folder, an archive, a table of labels, `.npz` or Parquet. Files are RGB unless `channels` is 1."""
    if not path.exists():
        raise MMACError(f"There are no clean images at {path}. Check the path.")
    if path.suffix.lower() == ".npz":
        images = _npz_images(path, channels, size)
        labels = np.atleast_1d(_npz_array(path, LABEL_KEYS).squeeze()).tolist() if labelled else []
        return CleanSet(images, labels, None, [f"{path}[{row}]" for row in range(len(images))])
    if parquet.parquet_files(path):
        files, notes = parquet.clean_files(path)
        rows = [named for file in files for named in parquet.encoded_images(file)]
        labels, names = parquet.read_labels(files) if labelled else ([], None)
        return CleanSet(_decoded(rows, channels, size, framing), labels, names, [name for name, _ in rows], (), notes)
    if path.is_file() and path.suffix.lower() in SUFFIXES:
        path, table = path.parent, path
    found = read_layout(path, table, labelled)
    images, named = _decoded(found.files, channels, size, framing), [name for name, _ in found.files]
    return CleanSet(images, found.labels or [], found.names, named, found.classes, found.notes)


def _decoded(named: Sequence[tuple[str, Source]], channels: int | None, size: Size | None, framing: Framing) -> Tensor:
    if not named:
        raise MMACError("The files hold no images. Give some.")
    return torch.from_numpy(decode_all(named, channels or 3, size, framing))


def class_indices(
    clean: CleanSet, names: list[str] | None, outputs: int, where: Path, own: list[str] | None = None
) -> tuple[list[Any], list[str] | None]:
    """Match the labels to the model's outputs. Returns their indices, and the outputs' names if known.

    `own` are the names that the model itself states. They give way to `names`, and to labels that are not among them.
    """
    if names is not None and len(names) != outputs:
        raise MMACError(f"--classes names {len(names)} classes, but the model has {outputs} outputs. Name each.")
    own = own if own and len(own) == outputs else None
    stated = clean.names if clean.names and len(clean.names) == outputs else None
    labels = clean.labels
    if not all(isinstance(label, str) for label in labels):
        if not (own and clean.names and names is None and set(respelled(clean.names, own)) <= set(own)):
            return labels, names or own or stated
        labels = [clean.names[label] for label in labels]
    found = class_order(labels)
    if names is None and own and (set(respelled(found, own)) & set(own) or len(found) != outputs):
        names = own
    names = names or stated
    numbered = all(name.isdecimal() and int(name) < outputs for name in found)
    if numbered and not (names and set(found) <= set(names)):
        return [int(label) for label in labels], names or own
    if names is None and len(found) != outputs:
        found = class_order([*found, *clean.folders])
    if names is None and len(found) != outputs:
        raise MMACError(
            f"{where} has {len(found)} classes, but the model has {outputs} outputs. List all the model's "
            "classes in order with --classes, or name each folder by its class's index."
        )
    return indices(respelled(labels, names or found), names or found, where).tolist(), names or found


def stream_images(
    paths: Sequence[Path], shape: tuple[int, ...], framing: Framing = STRETCH
) -> Iterator[tuple[str, Tensor | MMACError]]:
    """Yield each image's name with its pixels in [0, 1], or with the reason that it can't be read."""
    channels, size = shape[0], (shape[1], shape[2])
    for path in paths:
        if path.suffix.lower() == ".npz":
            yield from ((f"{path}[{i}]", as_float(x)) for i, x in enumerate(_npz_images(path, channels, size)))
            continue
        empty = True
        for name, source in _files(path):
            empty = False
            try:
                yield name, as_float(torch.tensor(decode(source, name, channels, size, framing)))
            except MMACError as error:
                yield name, error
        if empty:
            yield str(path), MMACError(f"{path} holds no images. Give files that Pillow reads, such as PNG or JPEG.")


def _files(path: Path) -> Iterator[tuple[str, Source]]:
    """The image files at a path. Each of a folder's other files is named in a warning."""
    if path.suffix.lower() == ".parquet":
        yield from parquet.encoded_images(path)
    elif not path.is_dir():
        yield str(path), path
    else:
        for name in hidden(path):
            warnings.warn(f"Skipped {path / name}, which is hidden.", MMACWarning, stacklevel=2)
        for file in walk(path):
            if looks_like_image(file.name, file):
                yield str(file), file
            else:
                warnings.warn(f"Skipped {file}, which is no image that Pillow reads.", MMACWarning, stacklevel=2)


def _npz_array(path: Path, keys: Sequence[str]) -> np.ndarray:
    try:
        with np.load(path, allow_pickle=False) as archive:
            present = {name.lower(): name for name in archive.files}
            if found := [key for key in keys if key in present]:
                return archive[present[found[0]]]
    except (ValueError, OSError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise MMACError(f"{path} is not an .npz of plain arrays ({first_line(error)}). Use numpy.savez.") from None
    raise MMACError(f"{path} has the arrays {', '.join(present.values())}. Name one of them '{keys[0]}'.")


def _npz_images(path: Path, channels: int | None, size: Size | None) -> Tensor:
    array = _npz_array(path, IMAGE_KEYS)
    array = array / np.float32(65535) if array.dtype == np.uint16 else array
    x = as_images(array[:, None] if array.ndim == 3 else array)
    if channels not in (None, x.shape[1]):
        raise MMACError(f"The images in {path} have {x.shape[1]} channels, but the model takes {channels}.")
    if size is not None and x.shape[2:] != size:
        x = F.interpolate(as_float(x), size, mode="bilinear", antialias=True).clamp(0, 1)
    return x
