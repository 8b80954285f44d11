"""Building a model from its name."""

import importlib.util
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

import torch
from torch import Tensor, nn

from mmac.core.aliases import moved_names
from mmac.core.errors import MMACError, first_line, suggestion
from mmac.graph.wrappers import unwrapped
from mmac.models import MODELS
from mmac.models.spec import ModelSpec

__getattr__ = moved_names(__name__)

ACTIVATIONS = {"relu": partial(nn.ReLU, inplace=True), "leaky_relu": partial(nn.LeakyReLU, 0.1, inplace=True)}


class Normalised(nn.Module):
    """A model that expects standardised input, made to take images in [0, 1]."""

    mean: Tensor
    std: Tensor

    def __init__(self, model: nn.Module, mean: Sequence[float], std: Sequence[float]) -> None:
        super().__init__()
        self.model = unwrapped(model)
        self.register_buffer("mean", torch.tensor(mean).float().view(1, -1, 1, 1))
        self.register_buffer("std", torch.tensor(std).float().view(1, -1, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        return self.model((x - self.mean) / self.std)


def normalised(model: nn.Module, spec: ModelSpec, channels: int) -> nn.Module:
    """Put the spec's mean and std, if it has any, inside the model."""
    for name, values in (("mean", spec.mean), ("std", spec.std)):
        if values is not None and len(values) not in (1, channels):
            raise MMACError(f"{name} has {len(values)} values for {channels} channels. Give 1 or {channels}.")
    if spec.mean is None and spec.std is None:
        return model
    return Normalised(model, spec.mean or (0.0,), spec.std or (1.0,))


def architecture(spec: ModelSpec, channels: int, classes: int | None, pretrained: bool = False) -> nn.Module:
    """Build the bare network. `classes=None` keeps a library's own number of outputs."""
    library, _, name = spec.name.rpartition(":")
    if not library:
        return resolve_name(MODELS[name])(channels, classes, ACTIVATIONS[spec.activation])
    if spec.activation != "relu":
        raise MMACError(f"activation applies to built-in models only, not to {spec.name}. Remove it.")
    head = {} if classes is None else {"num_classes": classes}
    if library == "torchvision":
        from torchvision import models

        if name not in (names := models.list_models(models)):
            raise MMACError(f"torchvision has no classifier '{name}'. {suggestion(name, names)}")
        return models.get_model(name, weights=None, **head)
    if library == "timm":
        try:
            import timm
        except ImportError:
            raise MMACError("timm is not installed. In the checkout, run: pip install '.[timm]'") from None
        try:
            return timm.create_model(name, pretrained=pretrained, in_chans=channels, num_classes=classes)
        except (RuntimeError, OSError) as error:
            raise MMACError(f"timm could not build '{name}' ({first_line(error)}). Check the name.") from None
    return _from_file(Path(library), name)


def _from_file(path: Path, name: str) -> nn.Module:
    if not path.is_file():
        raise MMACError(f"There is no model file {path}. Check the path before the colon.")
    spec = importlib.util.spec_from_file_location(f"mmac_user_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)  # as `python file.py` does, so that it can import its neighbours
    try:
        spec.loader.exec_module(module)
        model = getattr(module, name)()
    except Exception as error:
        raise MMACError(
            f"{path}:{name} failed ({first_line(error)}). "
            "It must be a function or class that takes no arguments and returns the model."
        ) from None
    finally:
        sys.path.remove(folder)
    if not isinstance(model, nn.Module):
        raise MMACError(f"{path}:{name} returned a {type(model).__name__}. Return a torch.nn.Module.")
    return unwrapped(model)
