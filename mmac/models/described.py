"""A user's model, with what is known of its input."""

from typing import NamedTuple

from torch import nn

from mmac.core.framing import STRETCH, Framing, Processor
from mmac.core.processors import PROBE, preparation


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
    bands: int | None = None  # what its first convolution takes, if that is neither grey nor RGB


def described(model: nn.Module, notes: tuple[str, ...] = ()) -> UserModel:
    """A module with the channels that its first convolution takes."""
    first = next((module for module in model.modules() if isinstance(module, nn.Conv2d)), None)
    bands = first.in_channels if first else None
    return UserModel(model, bands, notes=notes) if bands in (1, 3) else UserModel(model, notes=notes, bands=bands)


def prepared_by(found: UserModel, processor: Processor) -> UserModel:
    """Leave the framing of its images to a library, and take that library's size and normalisation."""
    own = preparation(processor, found.channels or found.bands or 3)
    found = found._replace(mean=own.mean, std=own.std, bgr=own.bgr)
    return found if own.size == PROBE else found._replace(size=own.size, framing=Framing(processor=processor))
