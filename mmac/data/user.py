"""The images that a user brings: a labelled clean set, or a stream to predict on."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmac.core.aliases import moved_names
from mmac.core.errors import MMACError, MMACWarning
from mmac.core.framing import STRETCH, Framing
from mmac.core.inputs import SEVERAL_LABELS
from mmac.core.limits import CLEAN_BYTES, CLEAN_IMAGES
from mmac.core.pixels import as_float
from mmac.data import npz, parquet
from mmac.data.classes import class_order, indices, look_like_tags, respelled
from mmac.data.images import Size, Source, decode, decode_all, looks_like_image
from mmac.data.layout import read_layout
from mmac.data.sampling import sample
from mmac.data.table import SUFFIXES
from mmac.data.tree import hidden, walk

__getattr__ = moved_names(__name__)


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
    most: int | None = None,
) -> CleanSet:
    """Read a folder, an archive, a table of labels, `.npz`, Parquet or Arrow. Files are RGB unless `channels` says.

    With `most`, a larger set is sampled before it is decoded, and a note says so.
    """
    if not path.exists():
        raise MMACError(f"There are no clean images at {path}. Check the path.")
    names, folders = None, list[str]()

    def chosen(count: int, labels: list[Any], notes: list[str]) -> tuple[list[int], list[Any]]:
        if most is None or count <= most:
            return list(range(count)), labels
        notes.append(f"Took a random sample of {most:,} of the {count:,} images in {path}. --max-images changes that.")
        index = sample(count, labels, most)
        return index, [labels[i] for i in index] if labels else []

    if path.suffix.lower() == ".npz":
        array, labels, notes = npz.read_arrays(path, labelled)
        index, labels = chosen(len(array) if array.ndim else 0, labels, notes)
        images = npz.fitted(
            array[index] if array.ndim > 2 and len(index) < len(array) else array, path, channels, size, framing
        )
        return CleanSet(images, labels, None, [f"{path}[{row}]" for row in index], (), notes)
    named: list[tuple[str, Source]]
    if parquet.parquet_files(path):
        files, notes = parquet.clean_files(path)
        labels, names = parquet.read_labels(files) if labelled else ([], None)
        index, labels = chosen(parquet.count_rows(files), labels, notes)
        rows, wanted = enumerate(row for file in files for row in parquet.encoded_images(file)), set(index)
        named = [row for number, row in rows if number in wanted]
    else:
        if path.is_file() and path.suffix.lower() in SUFFIXES:
            path, table = path.parent, path
        found = read_layout(path, table, labelled)
        names, folders, notes = found.names, found.classes, found.notes
        index, labels = chosen(len(found.files), found.labels or [], notes)
        named = [found.files[i] for i in index]
    if not named:
        raise MMACError("The files hold no images. Give some.")
    images = torch.from_numpy(decode_all(named, channels or 3, size, framing, keep_depth=True))
    return CleanSet(images, labels, names, [name for name, _ in named], folders, notes)


def sample_size(size: Size | None) -> int:
    """How many clean images of this size a repair takes, unless it is told."""
    return min(CLEAN_IMAGES, CLEAN_BYTES // (3 * size[0] * size[1])) if size else CLEAN_IMAGES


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
    if len(found) != outputs and not set(found) <= set(names or own or ()) and look_like_tags(found):
        raise MMACError(f"Images in {where} have several labels, such as '{max(found, key=len)}'. {SEVERAL_LABELS}")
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
            array, _, notes = npz.read_arrays(path, labelled=False)
            for note in notes:
                warnings.warn(note, MMACWarning, stacklevel=2)
            images = npz.fitted(array, path, channels, size, framing)
            yield from ((f"{path}[{i}]", as_float(x)) for i, x in enumerate(images))
            continue
        empty = True
        for name, source in _files(path):
            empty = False
            try:
                yield name, as_float(torch.tensor(decode(source, name, channels, size, framing, True)))
            except MMACError as error:
                yield name, error
        if empty:
            yield str(path), MMACError(f"{path} holds no images. Give files that Pillow reads, such as PNG or JPEG.")


def _files(path: Path) -> Iterator[tuple[str, Source]]:
    """The image files at a path. Each of a folder's other files is named in a warning."""
    if path.suffix.lower() in parquet.SUFFIXES:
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
