"""A model's closing linear layer, for the defenses that work on it."""

import torch
from torch import Tensor

from mmac.defenses.base import NotApplicableError
from mmac.graph.network import Network
from mmac.graph.passes import linear_head


def head_of(fork: Network) -> tuple[Tensor, Tensor | None]:
    """The weight and bias of a trainable network's last layer."""
    node = linear_head(fork.graph.graph)
    if node is None or any(stored.op != "get_attr" for stored in node.all_input_nodes[1:]):
        raise NotApplicableError("the model does not end in a linear layer")
    weight, *bias = (fork.get_parameter(f"graph.{stored.target}") for stored in node.all_input_nodes[1:])
    return weight, next(iter(bias), None)


@torch.no_grad()
def features(network: Network, images: Tensor) -> Tensor:
    """What the last layer reads, for any number of images."""
    found: list[Tensor] = []
    for part in network.pieces(images):
        network(part, tap=found.append)
    return torch.cat(found)
