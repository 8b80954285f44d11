"""The model that a user names on the command line, with its weights."""

from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from mmac.core.errors import MMACError
from mmac.graph import pt2
from mmac.graph.tracing import graph_of
from mmac.graph.wrappers import unwrapped
from mmac.models.build import architecture
from mmac.models.spec import ModelSpec
from mmac.models.weights import load_state, probed_size, read_checkpoint, state_of

PROBE = 7  # a width that no layer has, to show which tensors follow the input's channels and the classes


class UserModel(NamedTuple):
    """A network, and whatever it states about its input."""

    model: nn.Module
    channels: int | None = None
    size: tuple[int, int] | None = None
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None


def open_exported(path: Path, allow_pickle: bool) -> UserModel:
    """A `.pt2` file, which holds the architecture, the weights and the input's shape."""
    if not path.is_file():
        raise MMACError(f"There is no file {path}. Check the path.")
    module = graph_of(pt2.loads(path.read_bytes(), str(path), allow_pickle))
    shapes: list[Any] = [getattr(node.meta["val"], "shape", ()) for node in module.graph.find_nodes(op="placeholder")]
    if len(shapes) != 1 or len(shapes[0]) != 4:
        raise MMACError(f"{path} does not take one NCHW batch of images. Export it with that input alone.")
    _, channels, height, width = shapes[0]
    fixed = isinstance(height, int) and isinstance(width, int)
    return UserModel(module, int(channels), (height, width) if fixed else None)


def open_named(spec: ModelSpec | None, weights: Path | None, channels: int | None, allow_pickle: bool) -> UserModel:
    """An architecture with a checkpoint; a pretrained timm model; or, without `spec`, a pickled module."""
    checkpoint = read_checkpoint(weights, allow_pickle) if weights else None
    if spec is None:
        if not isinstance(checkpoint, nn.Module):
            raise MMACError("Name the architecture with --model: a built-in, torchvision:NAME, timm:NAME or file.py:f.")
        return _described(unwrapped(checkpoint))
    if weights is None:
        if spec.name.startswith("timm:"):
            model = architecture(spec, channels or 3, None, pretrained=True)
            stated: dict = model.pretrained_cfg  # type: ignore[assignment]
            return UserModel(model, channels or 3, stated["input_size"][1:], stated["mean"], stated["std"])
        raise MMACError(f"{spec.name} has no weights of its own. Give its checkpoint with --weights.")
    state = state_of(checkpoint, weights)
    model = architecture(spec, PROBE, PROBE)
    if ".py:" not in spec.name:
        inputs, outputs = (probed_size(state, model, PROBE, axis) for axis in (1, 0))
        model = architecture(spec, inputs or 3, outputs or PROBE)
    load_state(model, state, weights)
    return _described(model)


def _described(model: nn.Module) -> UserModel:
    first = next((module for module in model.modules() if isinstance(module, nn.Conv2d)), None)
    return UserModel(model, first.in_channels if first and first.in_channels in (1, 3) else None)
