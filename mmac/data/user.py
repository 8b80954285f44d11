"""The images that a user brings: a labelled clean set, or a stream to predict on."""

import zipfile
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.errors import MMACError, first_line
from mmac.core.inputs import as_images
from mmac.core.pixels import as_float
from mmac.data import parquet
from mmac.data.classes import class_order, indices
from mmac.data.classes import read_class_names as read_class_names
from mmac.data.folder import image_tree, labelled_images
from mmac.data.images import Size, decode, decode_all, is_image
from mmac.data.tree import walk

IMAGE_KEYS = ("images", "image", "x", "data", "arr_0")
LABEL_KEYS = ("labels", "label", "y", "targets", "arr_1")


class CleanSet(NamedTuple):
    """Images, and their labels as the files give them: class indices, or names."""

    images: Tensor
    labels: list[Any]
    names: list[str] | None  # the class order, where the files state one


def read_clean(path: Path, channels: int | None, size: Size | None) -> CleanSet:
    """Read class folders (packed or not), an `.npz` file, or Parquet. Files are RGB unless `channels` is 1."""
    if not path.exists():
        raise MMACError(f"There are no clean images at {path}. Check --clean.")
    if path.suffix.lower() == ".npz":
        labels = _npz_array(path, LABEL_KEYS)
        return CleanSet(_npz_images(path, channels, size), np.atleast_1d(labels.squeeze()).tolist(), None)
    if files := parquet.parquet_files(path):
        return CleanSet(torch.from_numpy(parquet.read_images(files, channels or 3, size)), *parquet.read_labels(files))
    tree, top = image_tree(path)
    labelled = labelled_images(tree, top)
    if not labelled or len(labelled) < len(tree):
        found = f"{len(tree) - len(labelled)} images outside any class folder" if tree else "no images"
        raise MMACError(f"{path} has {found}. Put each image in its class's folder, as in cat/1.png or 3/1.png.")
    images = decode_all(((f"{path}/{name}", source) for name, source, _ in labelled), channels or 3, size)
    return CleanSet(torch.from_numpy(images), [label for _, _, label in labelled], None)


def class_indices(
    clean: CleanSet, names: list[str] | None, outputs: int, where: Path
) -> tuple[list[Any], list[str] | None]:
    """Match the labels to the model's outputs. Returns their indices, and the outputs' names if known."""
    if names is not None and len(names) != outputs:
        raise MMACError(f"--classes names {len(names)} classes, but the model has {outputs} outputs. Name each.")
    names = names or (clean.names if clean.names and len(clean.names) == outputs else None)
    if not all(isinstance(label, str) for label in clean.labels):
        return clean.labels, names
    found = class_order(clean.labels)
    numbered = all(name.isdecimal() and int(name) < outputs for name in found)
    if numbered and not (names and set(found) <= set(names)):
        return [int(label) for label in clean.labels], names
    if names is None and len(found) != outputs:
        raise MMACError(
            f"{where} has {len(found)} classes, but the model has {outputs} outputs. List all the model's "
            "classes in order with --classes, or name each folder by its class's index."
        )
    return indices(clean.labels, names or found, where).tolist(), names or found


def stream_images(paths: Sequence[Path], shape: tuple[int, ...]) -> Iterator[tuple[str, Tensor | MMACError]]:
    """Yield each image's name with its pixels in [0, 1], or with the reason that it can't be read."""
    channels, size = shape[0], (shape[1], shape[2])
    for path in paths:
        if path.suffix.lower() == ".npz":
            yield from ((f"{path}[{i}]", as_float(x)) for i, x in enumerate(_npz_images(path, channels, size)))
            continue
        named: Iterator[tuple[str, Any]] = iter([(str(path), path)])
        if path.is_dir():
            files = (file for file in walk(path) if is_image(file.name))
            if (first := next(files, None)) is None:
                yield (str(path), MMACError(f"{path} holds no images. Give PNG, JPEG, BMP, WebP, PPM or TIFF files."))
                continue
            named = ((str(file), file) for file in chain([first], files))
        elif path.suffix.lower() == ".parquet":
            named = parquet.encoded_images(path)
        for name, source in named:
            try:
                yield name, as_float(torch.tensor(decode(source, name, channels, size)))
            except MMACError as error:
                yield name, error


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
