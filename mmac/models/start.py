"""The model that a victim's training starts from: untrained, a checkpoint, or pretrained."""

from pathlib import Path

import torch.nn.functional as F
from torch import Tensor, nn

from mmac.core.errors import MMACError
from mmac.models import pretrained
from mmac.models.build import architecture, normalised
from mmac.models.described import described
from mmac.models.spec import ModelSpec
from mmac.models.weights import bare, load_state, stored_weights


class Fitted(nn.Module):
    """A model made to take the data's images: it resizes them, and repeats a grey channel."""

    def __init__(self, model: nn.Module, size: int | None, channels: int) -> None:
        super().__init__()
        self.model, self.size, self.channels = model, size, channels

    def forward(self, x: Tensor) -> Tensor:
        x = F.interpolate(x, self.size, mode="bilinear") if self.size else x
        return self.model(x.expand(-1, self.channels, -1, -1))


def starting_model(
    spec: ModelSpec, channels: int, classes: int, fetched: bytes | None = None
) -> tuple[nn.Module, nn.Module]:
    """The bare network, and the same inside its resizing and normalisation. `fetched` spares a download."""
    inputs = 3 if spec.pretrained else channels
    if channels not in (1, inputs):
        raise MMACError(f"{spec.name} takes 3 channels, and the images have {channels}. Remove pretrained.")
    if spec.pretrained:
        network, state, spec = pretrained.unpack(spec, fetched or pretrained.fetch(spec), classes)
        _load_but_for_the_head(network, state, classes, Path(spec.name))
    else:
        network = architecture(spec, channels, classes)
        if channels == 1:
            inputs = described(network).channels or 1
    if spec.weights:
        _load_but_for_the_head(network, stored_weights(spec.weights, network), classes, spec.weights)
    model = normalised(network, spec, inputs)
    return network, Fitted(model, spec.size, inputs) if spec.size or inputs != channels else model


def _load_but_for_the_head(network: nn.Module, state: dict[str, Tensor], classes: int, origin: Path) -> None:
    """A head for another number of classes stays as it was drawn."""
    given = {bare(name): tensor for name, tensor in state.items()}
    for name, own in network.state_dict().items():
        theirs = given.get(bare(name), own)
        if own.shape != theirs.shape and own.shape == (classes, *theirs.shape[1:]):
            given[bare(name)] = own
    load_state(network, given, origin)
