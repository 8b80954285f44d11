"""A user's model, with what is known of its input."""

from typing import NamedTuple

from torch import nn

from mmac.core.framing import STRETCH, Framing


class UserModel(NamedTuple):
    """A network, and whatever it states about its input and its classes."""

    model: nn.Module
    channels: int | None = None
    size: tuple[int, int] | None = None
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None
    bgr: bool = False
    framing: Framing = STRETCH
    names: list[str] | None = None
    notes: tuple[str, ...] = ()  # what was chosen on the user's behalf
    assumed: bool = False  # the size and normalisation are only the architecture's, and the training may have differed


def described(model: nn.Module, notes: tuple[str, ...] = ()) -> UserModel:
    """A module with the channels that its first convolution takes."""
    first = next((module for module in model.modules() if isinstance(module, nn.Conv2d)), None)
    return UserModel(model, first.in_channels if first and first.in_channels in (1, 3) else None, notes=notes)
