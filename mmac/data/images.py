"""Decoding image files: the one place that does."""

import io
import re
import warnings
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image, ImageOps

from mmac.core.errors import MMACError, first_line

EXTENSIONS = {".png", ".jpg", ".jpeg", ".bmp", ".webp", ".ppm", ".pgm", ".tif", ".tiff"}
FORMATS = ["PNG", "JPEG", "BMP", "WEBP", "PPM", "TIFF"]
MAX_PIXELS = 64_000_000

Source = Path | bytes
Size = tuple[int, int]  # height, width


def is_hidden(name: str) -> bool:
    """Whether a relative path leads through a system's own file or folder."""
    return any(part.startswith(".") or part == "__MACOSX" for part in PurePosixPath(name).parts)


def is_image(name: str) -> bool:
    """Whether a relative path names an image."""
    return PurePosixPath(name).suffix.lower() in EXTENSIONS and not is_hidden(name)


def natural(name: str) -> list[int | str]:
    """A sort key that puts 2 before 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def open_image(source: Source, name: str) -> Image.Image:
    """Decode an image and turn it upright. Its size is checked from the header, before any pixel is read."""
    too_large = MMACError(f"{name} has more than the limit of {MAX_PIXELS:,} pixels. Shrink or remove it.")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(io.BytesIO(source) if isinstance(source, bytes) else source, formats=FORMATS) as image,
        ):
            if image.width * image.height <= MAX_PIXELS:
                return ImageOps.exif_transpose(image)
    except Image.DecompressionBombError:
        pass
    except Exception as error:  # Pillow's decoders raise all kinds
        reason = "unknown format" if isinstance(error, Image.UnidentifiedImageError) else first_line(error)
        raise MMACError(f"{name} is not a readable image ({reason}). Replace or remove it.") from None
    raise too_large


def decode(source: Source, name: str, channels: int, size: Size | None) -> np.ndarray:
    """An image file as CHW bytes."""
    return to_array(open_image(source, name), name, channels, size)


def to_array(image: Image.Image, name: str, channels: int, size: Size | None) -> np.ndarray:
    """Convert to grey or RGB, dropping any alpha, and stretch to `size`."""
    if image.mode == "F" or image.mode.startswith("I"):  # Pillow's own conversion clips these at 255
        pixels = np.asarray(image) / (1 if image.mode == "F" else 65535)
        if not (pixels.min() >= 0 and pixels.max() <= 1):
            raise MMACError(f"{name} holds neither 16-bit values nor floats in [0, 1]. Save it with 8 bits.")
        image = Image.fromarray(np.round(pixels * 255).astype(np.uint8))
    if image.mode == "P":
        image = image.convert("RGBA")
    image = image.convert("L" if channels == 1 else "RGB")
    if size is not None and image.size != size[::-1]:
        image = image.resize(size[::-1], Image.Resampling.BILINEAR)
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def decode_all(named: Iterable[tuple[str, Source]], channels: int, size: Size | None) -> np.ndarray:
    """Many image files as NCHW bytes. Without `size`, they must all have the same one."""
    arrays: list[np.ndarray] = []
    for name, source in named:
        arrays.append(decode(source, name, channels, size))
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
