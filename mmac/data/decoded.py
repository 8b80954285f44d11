"""A cache of decoded images. Decoding a data set takes longer than all the rest of a study's start."""

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from mmac.core.errors import MMACError
from mmac.core.files import cache_folder, replacing
from mmac.core.schema import content_id

LIMIT = "MMAC_IMAGE_CACHE_GB"
FORMAT = 1  # raise it when the same files would decode to other pixels


def decoded_once(files: Sequence[Path], options: object, decode: Callable[[], np.ndarray]) -> np.ndarray:
    """What `decode` returns, kept under the content of `files` and the `options` that it decodes them with."""
    path = cache_folder() / "images" / f"{content_id(FORMAT, list(map(_digest, files)), options)}.npz"
    with suppress(Exception), np.load(path) as archive:  # absent, or damaged in any field of the zip format
        images = archive["images"]
        with suppress(OSError):
            os.utime(path)
        return images
    images = np.ascontiguousarray(decode())  # laid out as it will be when read back
    if images.nbytes <= (limit := _limit()):
        with suppress(OSError):
            _make_room(path.parent, limit - images.nbytes)
            with replacing(path) as scratch, scratch.open("wb") as file:
                np.savez(file, images=images)
    return images


def _limit() -> float:
    given = os.environ.get(LIMIT) or "4"
    try:
        return float(given) * 1e9
    except ValueError:
        raise MMACError(f"{LIMIT} is '{given}'. Set it to a number of gigabytes, such as 4.") from None


def _make_room(folder: Path, allowed: float) -> None:
    """Delete the files that were used longest ago, until the rest take no more than `allowed` bytes."""
    for path in sorted(folder.glob("[!.]*.npz"), key=lambda path: -path.stat().st_mtime_ns):
        if (allowed := allowed - path.stat().st_size) < 0:
            path.unlink(missing_ok=True)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
