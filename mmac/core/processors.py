"""Preparing an image with its model's own library: a Hugging Face image processor, or a timm transform."""

import json
from collections.abc import Callable
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mmac.core.errors import MMACError, first_line
from mmac.core.framing import Processor

Picture = Image.Image | Tensor  # a tensor is CHW in [0, 1], for an image that Pillow can't resize as it is
PROBE = (61, 61)  # a size that no model takes, so a processor that returns it does not resize


class Preparation:
    """A library's preparation, split into its geometry and its normalisation.

    A guard takes images in [0, 1], and normalises them inside the model. So the normalisation is measured by giving
    the library plain colours, and `framed` undoes it.

    Attributes:
        size: The height and width of the result.
        mean: What is subtracted from values in [0, 1], in the model's order of channels.
        std: What they are then divided by.
        bgr: Whether the library reverses the channels.
    """

    def __init__(self, prepare: Callable[[Picture], Tensor], channels: int) -> None:
        self._prepare = prepare

        def of_colour(colour: Tensor) -> Tensor:
            prepared = prepare(colour.view(-1, 1, 1).repeat(1, *PROBE))
            self.size = (prepared.shape[1], prepared.shape[2])
            return prepared[:, self.size[0] // 2, self.size[1] // 2].double()

        black, white = of_colour(torch.zeros(channels)), of_colour(torch.ones(channels))
        colour = torch.linspace(0.2, 0.8, channels)
        seen = ((of_colour(colour) - black) / (white - black)).float()
        self.bgr = channels > 1 and torch.allclose(seen, colour.flip(0), atol=0.01)
        if not (self.bgr or torch.allclose(seen, colour, atol=0.01)):
            raise ValueError("it does more to a colour than shift and scale each channel")
        self.mean, self.std = (tuple(round(v, 7) for v in (t / (white - black)).tolist()) for t in (-black, black**0))

    def framed(self, picture: Picture) -> np.ndarray:
        """The image as the library resizes and crops it, as CHW floats in [0, 1]."""
        x = self._prepare(picture) * torch.tensor(self.std).view(-1, 1, 1) + torch.tensor(self.mean).view(-1, 1, 1)
        return (x.flip(0) if self.bgr else x).clamp(0, 1).numpy()


@lru_cache(16)
def preparation(processor: Processor, channels: int, size: tuple[int, int] | None = None) -> Preparation:
    """Build a processor for images of so many channels. With `size`, its sizes are scaled to that height."""
    try:
        library = import_module("timm.data" if processor.library == "timm" else processor.library)
    except ImportError:
        raise MMACError(
            f"This model's images are prepared by {processor.library}. Run: pip install {processor.library}"
        ) from None
    own = size and preparation(processor, channels)
    if own and own.size == size:
        return own
    build = _timm if processor.library == "timm" else _transformers
    try:
        scale = size[0] / own.size[0] if own and size else 1
        return Preparation(build(library, json.loads(processor.options), channels, scale), channels)
    except Exception as error:
        raise MMACError(
            f"The image processor from {processor.library} can't be used ({first_line(error)}). Give the model as "
            "file.py:function, with its preparation inside it."
        ) from None


def _timm(data: Any, options: dict[str, Any], channels: int, scale: float) -> Callable[[Picture], Tensor]:
    size = tuple(round(side * scale) for side in options["input_size"][-2:])
    if channels != len(options["mean"]):  # timm has adapted the first layer to these channels
        options = options | {name: [float(np.mean(options[name]))] * channels for name in ("mean", "std")}
    transform: Callable[[Picture], Tensor] = data.create_transform(**options | {"input_size": (channels, *size)})
    return transform


def _transformers(library: Any, options: dict[str, Any], channels: int, scale: float) -> Callable[[Picture], Tensor]:
    kind = getattr(library, options["image_processor_type"])
    if not issubclass(kind, library.BaseImageProcessor):
        raise TypeError(f"{options['image_processor_type']} is no image processor")
    for name in ("size", "crop_size"):
        if options.get(name):
            options[name] = {key: side and round(side * scale) for key, side in options[name].items()}
    processor = kind.from_dict(options)

    def prepare(picture: Picture) -> Tensor:
        arrays = {"input_data_format": "channels_first"} if isinstance(picture, Tensor) else {}
        given = 255 * picture if isinstance(picture, Tensor) else picture
        pixels: Tensor = processor(given, return_tensors="pt", do_convert_rgb=False, **arrays).pixel_values[0]
        return pixels.float()

    return prepare
