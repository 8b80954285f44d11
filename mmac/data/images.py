"""Decoding image files: the one place that does."""

import io
import re
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path, PurePosixPath

import numpy as np
import torch
from PIL import Image, ImageOps

from mmac.core.errors import MMACError, MMACWarning, first_line
from mmac.core.framing import STRETCH, Framing
from mmac.core.limits import check_input_size, check_memory
from mmac.core.processors import Picture, preparation

Image.init()
# All that Pillow decodes by itself. For the others it would start a program, or has only a stub.
FORMATS = sorted(Image.OPEN.keys() - {"EPS", "WMF", "BUFR", "GRIB", "HDF5", "MPEG"}, key=list(Image.OPEN).index)
EXTENSIONS = {suffix for suffix, name in Image.registered_extensions().items() if name in FORMATS} | {".mpo"}
MAX_PIXELS = 64_000_000
TRUNCATED = "Of colour images with 16 bits, Pillow reads only the top 8. To keep all, give them as an .npz of uint16."
ROUNDED = "Images of more than 8 bits are rounded to 8 here. If their values lie in a narrow window, stretch it first."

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
            truncated = image.mode in ("RGB", "RGBA") and re.search(r";16[BLN]", str(getattr(image, "tile", "")))
            upright = ImageOps.exif_transpose(image) if image.width * image.height <= MAX_PIXELS else None
    except Image.DecompressionBombError:
        raise too_large from None
    except Exception as error:  # Pillow's decoders raise all kinds
        reason = "unknown format" if isinstance(error, Image.UnidentifiedImageError) else first_line(error)
        raise MMACError(
            f"{name} is not a readable image ({reason}). Replace or remove it.{_many_bands(name)}"
        ) from None
    if upright is None:
        raise too_large
    if truncated:
        warnings.warn(TRUNCATED, MMACWarning, stacklevel=1)
    return upright


def _many_bands(name: str) -> str:
    return " Give a TIFF of many bands, or of colour floats, as an .npz." * name.lower().endswith((".tif", ".tiff"))


def decode(
    source: Source, name: str, channels: int, size: Size | None, framing: Framing = STRETCH, keep_depth: bool = False
) -> np.ndarray:
    """An image file as `to_array` gives it."""
    return to_array(open_image(source, name), name, channels, size, framing, keep_depth)


def to_array(
    image: Image.Image,
    name: str,
    channels: int,
    size: Size | None,
    framing: Framing = STRETCH,
    keep_depth: bool = False,
) -> np.ndarray:
    """An image as CHW bytes of this size. For 1 or 3 channels it is converted to grey or RGB, and loses any alpha.

    With `keep_depth`, an image of 16 bits or of floats becomes floats in [0, 1]. Otherwise it is rounded to bytes.
    """
    deep = image.mode == "F" or image.mode.startswith("I")  # Pillow's own conversion clips these at 255
    picture: Picture
    if channels not in (1, 3) and len(image.getbands()) != channels:
        raise MMACError(
            f"Pillow finds the bands {''.join(image.getbands())} in {name}, but the model takes {channels} channels. "
            "Give the images as an .npz of the arrays 'images' and 'labels'."
        )
    if deep:
        values = np.asarray(image).astype(np.float32) / (1 if image.mode == "F" else 65535)
        if not (values.min() >= 0 and values.max() <= 1):
            raise MMACError(f"{name} holds neither 16-bit values nor floats in [0, 1]. Scale it to either.")
        picture = torch.from_numpy(values).expand(channels, -1, -1)
        if not keep_depth:
            warnings.warn(ROUNDED, MMACWarning, stacklevel=1)
            picture = Image.fromarray(np.round(values * 255).astype(np.uint8)).convert("L" if channels == 1 else "RGB")
    elif channels in (1, 3):
        picture = (image.convert("RGBA") if image.mode == "P" else image).convert("L" if channels == 1 else "RGB")
    else:  # Pillow would resize the last band as alpha
        picture = torch.tensor(np.asarray(image)).permute(2, 0, 1) / 255
    pixels = framed(picture, name, size, framing)
    return pixels if pixels.dtype == np.uint8 or (deep and keep_depth) else np.round(pixels * 255).astype(np.uint8)


def framed(picture: Picture, name: str, size: Size | None, framing: Framing) -> np.ndarray:
    """Resize and crop a picture to a CHW array: of bytes, or of floats in [0, 1]."""
    own = (picture.height, picture.width) if isinstance(picture, Image.Image) else (picture.shape[1], picture.shape[2])
    height, width = own if size is None else framing.resized(own, size)
    if height * width > MAX_PIXELS or (
        size and framing.processor and max(own) * max(size) ** 2 > MAX_PIXELS * min(own)
    ):
        raise MMACError(f"{name} is too long and thin to be resized. Crop or remove it.")
    if size and framing.processor:
        channels = len(picture.getbands()) if isinstance(picture, Image.Image) else len(picture)
        pixels = preparation(framing.processor, channels, size).framed(picture)
        return pixels if pixels.shape[1:] == size else framed(torch.from_numpy(pixels), name, size, STRETCH)
    resampling = Image.Resampling.BICUBIC if framing.bicubic else Image.Resampling.BILINEAR
    if isinstance(picture, Image.Image):
        pixels = np.atleast_3d(np.asarray(picture.resize((width, height), resampling))).transpose(2, 0, 1)
    else:
        bands = (Image.fromarray(band.numpy()).resize((width, height), resampling) for band in picture)
        pixels = np.stack([np.asarray(band) for band in bands]).clip(0, 1)
    rows, columns = size or own
    top, left = (height - rows) // 2, (width - columns) // 2
    return pixels[:, top : top + rows, left : left + columns]


def decode_all(
    named: Iterable[tuple[str, Source]],
    channels: int,
    size: Size | None,
    framing: Framing = STRETCH,
    keep_depth: bool = False,
) -> np.ndarray:
    """Many image files as NCHW bytes, or as floats if any keeps its depth. Without `size`, all must have the same."""
    arrays: list[np.ndarray] = []
    for name, source in (files := list(named)):
        arrays.append(decode(source, name, channels, size, framing, keep_depth))
        if len(arrays) == 1:
            check_input_size((arrays[0].shape[1], arrays[0].shape[2]), name)
            check_memory(len(files) * arrays[0].nbytes, f"{len(files):,} images like {name}")
        if arrays[-1].shape != arrays[0].shape:
            sizes = [f"{array.shape[1]}x{array.shape[2]}" for array in (arrays[-1], arrays[0])]
            raise MMACError(
                f"{name} is {sizes[0]}, but the images before it are {sizes[1]}. Give the size that the "
                "model takes: --size, or dataset.size in a study."
            )
    if any(array.dtype != np.uint8 for array in arrays):
        arrays = [array / np.float32(255) if array.dtype == np.uint8 else array for array in arrays]
    return np.stack(arrays)


def square(side: int | None) -> Size | None:
    """The size for a data set's `size` option."""
    return None if side is None else (side, side)


def is_grey(named: Iterable[tuple[str, Source]]) -> bool:
    """Whether the first hundred files are all stored with one channel."""
    return all(
        open_image(source, name).mode in ("1", "L", "LA", "I", "I;16", "F") for name, source in islice(named, 100)
    )
