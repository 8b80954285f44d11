"""A cache of decoded images. Decoding a data set takes longer than all the rest of a study's start."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from mmac.core.files import cache_folder, replacing
from mmac.core.schema import content_id

FORMAT = 1  # raise it when the same files would decode to other pixels


def decoded_once(files: Sequence[Path], options: object, decode: Callable[[], np.ndarray]) -> np.ndarray:
    """What `decode` returns, kept under the content of `files` and the `options` that it decodes them with."""
    path = cache_folder() / "images" / f"{content_id(FORMAT, list(map(_digest, files)), options)}.npz"
    with suppress(Exception), np.load(path) as archive:  # absent, or damaged in any field of the zip format
        return archive["images"]
    images = np.ascontiguousarray(decode())  # laid out as it will be when read back
    with suppress(OSError), replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, images=images)
    return images


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
