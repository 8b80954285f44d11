"""A model's closing linear layer, for the defenses that work on it."""

import torch
from torch import Tensor

from mmac.defenses.base import NotApplicableError
from mmac.graph.network import Network


def head_of(fork: Network) -> tuple[Tensor, Tensor | None]:
    """The weight and bias of a trainable network's last layer."""
    if (head := fork.head()) is None:
        raise NotApplicableError("the model does not end in a linear layer")
    return head


@torch.no_grad()
def features(network: Network, images: Tensor) -> Tensor:
    """What the last layer reads, for any number of images."""
    found: list[Tensor] = []
    for part in network.pieces(images):
        network(part, tap=found.append)
    return torch.cat(found)
