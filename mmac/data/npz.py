"""Images and labels in a NumPy archive."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.errors import MMACError, first_line
from mmac.core.framing import Framing
from mmac.core.inputs import as_images
from mmac.core.limits import check_input_size, check_memory
from mmac.core.pixels import as_float
from mmac.data.images import Size, framed
from mmac.data.splits import SPLITS

IMAGE_KEYS = ("images", "image", "x", "data", "arr_0", "imgs", "img")
LABEL_KEYS = ("labels", "label", "y", "targets", "arr_1", "target")
LUMA = (0.299, 0.587, 0.114)  # as Pillow converts colour to grey


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with zipfile.ZipFile(path) as zipped:
            sizes = [member.file_size for member in zipped.infolist()]
        with np.load(path, allow_pickle=False) as archive:
            yield archive, dict(zip(archive.files, sizes, strict=True))
    except MMACError:
        raise
    except (ValueError, OSError, EOFError, TypeError, MemoryError, zipfile.BadZipFile) as error:
        raise MMACError(f"{path} is not an .npz of plain arrays ({first_line(error)}). Use numpy.savez.") from None


def _find(names: Sequence[str], keys: Sequence[str], split: str) -> str | None:
    """The array for one of `keys` in a split, such as val_images or x_val."""
    plain = {re.sub(r"[\W_]", "", name.lower()): name for name in names}
    spellings = (form.replace("_", "") for key in keys for form in (split + key, key + split))
    return next((plain[each] for each in spellings if each in plain), None)


def read_arrays(path: Path, labelled: bool) -> tuple[np.ndarray, list[Any], list[str]]:
    """The images, their labels, and a note if they are one split of several."""
    with _opened(path) as (archive, sizes):
        splits = [split for split in ("", *SPLITS) if _find(archive.files, IMAGE_KEYS, split) is not None]
        split = next((s for s in splits if _find(archive.files, LABEL_KEYS, s) or not labelled), [*splits, ""][0])

        def read(keys: Sequence[str]) -> tuple[str, np.ndarray]:
            if (name := _find(archive.files, keys, split)) is None:
                raise MMACError(f"{path} has the arrays {', '.join(archive.files)}. Name one of them '{keys[0]}'.")
            check_memory(sizes[name], f"The array {name} of {path}")
            return name, archive[name]

        name, images = read(IMAGE_KEYS)
        labels = np.atleast_1d(read(LABEL_KEYS)[1].squeeze()).tolist() if labelled else []
    if labelled and len(labels) != len(np.atleast_1d(images)):
        raise MMACError(f"{path} has {len(np.atleast_1d(images))} images, but {len(labels)} labels. Give one each.")
    note = f"Used the array {name} of {path}. For another split, save it alone as 'images' and 'labels'."
    return images, labels, [note] * (bool(split) or len(splits) > 1)


def fitted(array: np.ndarray, path: Path, channels: int | None, size: Size | None, framing: Framing) -> Tensor:
    """NCHW images with the model's channels and size. Those that have its size count as already framed."""
    array = array / np.float32(65535) if array.dtype == np.uint16 else array
    if array.ndim == 4 and array.shape[3] == channels != array.shape[1]:
        array = array.transpose(0, 3, 1, 2)
    x = as_images(array[:, None] if array.ndim == 3 else array)
    if (x.shape[1], channels) == (1, 3):
        x = x.repeat(1, 3, 1, 1)
    elif (x.shape[1], channels) == (3, 1):
        x = (as_float(x) * torch.tensor(LUMA).view(3, 1, 1)).sum(1, keepdim=True).clamp(0, 1)
    if channels not in (None, x.shape[1]):
        raise MMACError(f"The images in {path} have {x.shape[1]} channels, but the model takes {channels}.")
    check_input_size(size or (x.shape[2], x.shape[3]), f"An image in {path}")
    if size is None or x.shape[2:] == size:
        return x
    check_memory(4 * len(x) * x.shape[1] * size[0] * size[1], f"The images in {path}")
    if framing == Framing() or not len(x):
        return F.interpolate(as_float(x), size, mode="bilinear", antialias=True).clamp(0, 1)
    return torch.from_numpy(np.stack([framed(as_float(each), str(path), size, framing) for each in x]))
