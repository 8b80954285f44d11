"""Building a model from its name."""

from collections.abc import Mapping, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor, nn

from mmac.core.aliases import moved_names
from mmac.core.errors import MMACError, first_line, suggestion
from mmac.graph.wrappers import unwrapped
from mmac.models import MODELS
from mmac.models.source import from_file
from mmac.models.spec import ModelSpec

__getattr__ = moved_names(__name__)

ACTIVATIONS = {"relu": partial(nn.ReLU, inplace=True), "leaky_relu": partial(nn.LeakyReLU, 0.1, inplace=True)}


class Normalised(nn.Module):
    """A model that expects standardised input, made to take RGB images in [0, 1].

    For a `bgr` model, `mean` and `std` are in its own order of channels.
    """

    mean: Tensor
    std: Tensor

    def __init__(self, model: nn.Module, mean: Sequence[float], std: Sequence[float], bgr: bool = False) -> None:
        super().__init__()
        self.model, self.bgr = unwrapped(model), bgr
        self.register_buffer("mean", torch.tensor(mean).float().view(1, -1, 1, 1))
        self.register_buffer("std", torch.tensor(std).float().view(1, -1, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        return self.model(((x.flip(1) if self.bgr else x) - self.mean) / self.std)


def normalised(model: nn.Module, spec: ModelSpec, channels: int, bgr: bool = False) -> nn.Module:
    """Put the spec's mean and std, if it has any, inside the model."""
    for name, values in (("mean", spec.mean), ("std", spec.std)):
        if values is not None and len(values) not in (1, channels):
            raise MMACError(f"{name} has {len(values)} values for {channels} channels. Give 1 or {channels}.")
    if spec.mean is None and spec.std is None and not bgr:
        return model
    return Normalised(model, spec.mean or (0.0,), spec.std or (1.0,), bgr)


def architecture(
    spec: ModelSpec,
    channels: int,
    classes: int | None,
    pretrained: bool = False,
    arguments: Mapping[str, Any] | None = None,
) -> nn.Module:
    """Build the bare network. `classes=None` keeps a library's own number of outputs."""
    arguments = arguments or {}
    if ":" not in spec.name:
        if arguments:
            raise MMACError(f"{spec.name} takes no arguments. Remove --arg.")
        return resolve_name(MODELS[spec.name])(channels, classes, ACTIVATIONS[spec.activation])
    if spec.activation != "relu":
        raise MMACError(f"activation applies to built-in models only, not to {spec.name}. Remove it.")
    if ".py:" in spec.name:
        file, _, name = spec.name.rpartition(":")
        return from_file(Path(file), name, arguments)
    library, _, name = spec.name.partition(":")
    options = {**({} if classes is None else {"num_classes": classes}), **arguments}
    try:
        module = import_module("torchvision.models" if library == "torchvision" else library)
    except ImportError:
        raise MMACError(f"{library} is not installed. Run: pip install {library}") from None
    if library == "torchvision" and name not in (names := module.list_models(module)):
        raise MMACError(f"torchvision has no classifier '{name}'. {suggestion(name, names)}")
    try:
        if library == "torchvision":
            return module.get_model(name, weights=None, **options)
        return module.create_model(name, pretrained=pretrained, **{"in_chans": channels} | options)
    except Exception as error:
        raise MMACError(f"{library} could not build '{name}' ({first_line(error)}). Check the name.") from None
