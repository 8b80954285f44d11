"""Decoding image files: the one place that does."""

import io
import re
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image, ImageOps

from mmac.core.errors import MMACError, first_line
from mmac.core.framing import STRETCH, Framing

Image.init()
# All that Pillow decodes by itself. For the others it would start a program, or has only a stub.
FORMATS = sorted(Image.OPEN.keys() - {"EPS", "WMF", "BUFR", "GRIB", "HDF5", "MPEG"}, key=list(Image.OPEN).index)
EXTENSIONS = {suffix for suffix, name in Image.registered_extensions().items() if name in FORMATS} | {".mpo"}
MAX_PIXELS = 64_000_000

Source = Path | bytes
Size = tuple[int, int]  # height, width


def is_hidden(name: str) -> bool:
    """Whether a relative path leads through a system's own file or folder."""
    return any(part.startswith(".") or part == "__MACOSX" for part in PurePosixPath(name).parts)


def is_image(name: str) -> bool:
    """Whether a relative path names an image."""
    return PurePosixPath(name).suffix.lower() in EXTENSIONS and not is_hidden(name)


def looks_like_image(name: str, source: Source) -> bool:
    """Whether a file is meant as an image, by its name or else by its header."""
    if is_image(name):
        return True
    try:
        with warnings.catch_warnings(action="ignore"), _opened(source):
            return True
    except Image.DecompressionBombError:
        return True
    except Exception:
        return False


def _opened(source: Source) -> Image.Image:
    return Image.open(io.BytesIO(source) if isinstance(source, bytes) else source, formats=FORMATS)


def natural(name: str) -> list[int | str]:
    """A sort key that puts 2 before 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def open_image(source: Source, name: str) -> Image.Image:
    """Decode an image and turn it upright. Its size is checked from the header, before any pixel is read."""
    too_large = MMACError(f"{name} has more than the limit of {MAX_PIXELS:,} pixels. Shrink or remove it.")
    try:
        with warnings.catch_warnings(action="ignore"), _opened(source) as image:
            if image.width * image.height <= MAX_PIXELS:
                return ImageOps.exif_transpose(image)
    except Image.DecompressionBombError:
        pass
    except Exception as error:  # Pillow's decoders raise all kinds
        reason = "unknown format" if isinstance(error, Image.UnidentifiedImageError) else first_line(error)
        raise MMACError(f"{name} is not a readable image ({reason}). Replace or remove it.") from None
    raise too_large


def decode(source: Source, name: str, channels: int, size: Size | None, framing: Framing = STRETCH) -> np.ndarray:
    """An image file as CHW bytes."""
    return to_array(open_image(source, name), name, channels, size, framing)


def to_array(image: Image.Image, name: str, channels: int, size: Size | None, framing: Framing = STRETCH) -> np.ndarray:
    """Convert to grey or RGB, dropping any alpha, and bring to `size`."""
    if image.mode == "F" or image.mode.startswith("I"):  # Pillow's own conversion clips these at 255
        pixels = np.asarray(image) / (1 if image.mode == "F" else 65535)
        if not (pixels.min() >= 0 and pixels.max() <= 1):
            raise MMACError(f"{name} holds neither 16-bit values nor floats in [0, 1]. Save it with 8 bits.")
        image = Image.fromarray(np.round(pixels * 255).astype(np.uint8))
    if image.mode == "P":
        image = image.convert("RGBA")
    image = image.convert("L" if channels == 1 else "RGB")
    if size is not None:
        height, width = framing.resized(image.size[::-1], size)
        if height * width > MAX_PIXELS:
            raise MMACError(f"{name} is too long and thin to be resized. Crop or remove it.")
        image = image.resize(
            (width, height), Image.Resampling.BICUBIC if framing.bicubic else Image.Resampling.BILINEAR
        )
        top, left = (height - size[0]) // 2, (width - size[1]) // 2
        image = image.crop((left, top, left + size[1], top + size[0]))
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def decode_all(
    named: Iterable[tuple[str, Source]], channels: int, size: Size | None, framing: Framing = STRETCH
) -> np.ndarray:
    """Many image files as NCHW bytes. Without `size`, they must all have the same one."""
    arrays: list[np.ndarray] = []
    for name, source in named:
        arrays.append(decode(source, name, channels, size, framing))
        if arrays[-1].shape != arrays[0].shape:
            sizes = [f"{array.shape[1]}x{array.shape[2]}" for array in (arrays[-1], arrays[0])]
            raise MMACError(
                f"{name} is {sizes[0]}, but the images before it are {sizes[1]}. Give the size that the "
                "model takes: --size, or dataset.size in a study."
            )
    return np.stack(arrays)


def square(side: int | None) -> Size | None:
    """The size for a data set's `size` option."""
    return None if side is None else (side, side)


def is_grey(named: Iterable[tuple[str, Source]]) -> bool:
    """Whether the first hundred files are all stored with one channel."""
    return all(
        open_image(source, name).mode in ("1", "L", "LA", "I", "I;16", "F") for name, source in islice(named, 100)
    )
