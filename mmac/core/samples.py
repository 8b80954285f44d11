"""Images and labels out of a Dataset, a DataLoader, or any other iterable of samples or batches."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmac.core.errors import MMACError, first_line, some

IMAGE_KEYS = ("pixel_values", "images", "image", "img", "x", "data", "input", "inputs", "arr_0")
LABEL_KEYS = ("labels", "label", "fine_label", "y", "targets", "target", "class", "cls", "arr_1")


def unpacked(data: Any) -> tuple[Any, Any]:
    """The images, and the labels or None. An array of images comes back as it is."""
    if isinstance(data, Mapping):
        return _parts(data)
    is_listed = isinstance(data, list | tuple)
    if isinstance(data, Tensor | np.ndarray | str) or not (isinstance(data, Iterable) or hasattr(data, "__getitem__")):
        return data, None
    if is_listed and data and isinstance(data[0], list) and np.isscalar(_first_leaf(data[0])):
        return data, None  # nested lists of pixels
    images, labels = [], []
    with torch.random.fork_rng(devices=[]):  # a DataLoader draws from the caller's generator
        for item in _items(data):
            image, label = _parts(item)
            x = _pixels(image)
            images.append(x if x.ndim == 4 else x[None])
            if label is not None:
                y = _numbers(label)
                labels.append(y.reshape(len(images[-1]), -1))
    if not images:
        return torch.empty(0, 0, 0, 0), None
    if len(shapes := {tuple(x.shape[1:]) for x in images}) > 1:
        raise MMACError(f"The images have the shapes {some(sorted(shapes), 3)}. Resize them to the model's size.")
    return torch.cat(images), torch.cat(labels) if labels else None


def _first_leaf(value: Any) -> Any:
    return _first_leaf(value[0]) if isinstance(value, list) and value else value


def _items(data: Any) -> Iterator[Any]:
    """A map-style Dataset need not end its indices with an IndexError."""
    if hasattr(data, "__len__") and not hasattr(data, "__iter__"):
        return (data[index] for index in range(len(data)))
    return iter(data)


def _parts(item: Any) -> tuple[Any, Any]:
    if isinstance(item, Mapping):
        keys = {str(key).lower(): key for key in item}
        image, label = (next((keys[k] for k in known if k in keys), None) for known in (IMAGE_KEYS, LABEL_KEYS))
        if image is None:
            raise MMACError(f"A sample has the keys {some(list(item))}. Name its image 'image', and its class 'label'.")
        return item[image], None if label is None else item[label]
    if isinstance(item, list | tuple) and item:
        return item[0], item[1] if len(item) > 1 else None
    return item, None


def _pixels(image: Any) -> Tensor:
    if hasattr(image, "getbands"):  # Pillow's
        pixels = np.atleast_3d(np.array(image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")))
        return torch.from_numpy(pixels).permute(2, 0, 1)
    x = _numbers(image)
    return x[None] if x.ndim == 2 else x


def _numbers(value: Any) -> Tensor:
    try:
        return value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value, order="C"))
    except (TypeError, ValueError) as error:
        raise MMACError(
            f"A sample holds a {type(value).__name__} that is not numbers ({first_line(error)}). Give each as "
            "(image, class index)."
        ) from None
