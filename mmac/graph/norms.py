"""Finding the late BatchNorm layers of a graph, whose running statistics describe the training data."""

from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, fx, nn

from mmac.graph.sites import operator

LATE = 0.3  # the share of the layers that is read. Augmentation alone changes the variances of the early ones


class Norm(nn.Module):
    """One execution of a BatchNorm. On the training data, its output had the mean `shift` and the deviation `scale`."""

    shift: Tensor
    scale: Tensor

    def __init__(self, shift: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.register_buffer("shift", shift.detach().clone(), persistent=False)
        self.register_buffer("scale", scale.detach().abs().clamp(min=1e-6), persistent=False)

    def variances(self, y: Tensor) -> Tensor:
        """For each image and channel, the output's mean square about `shift`, as a share of the running variance."""
        squares = (y - by_channel(self.shift, y)).square()
        return (squares.mean([*range(2, y.ndim)]) if y.ndim > 2 else squares) / self.scale.square()


def by_channel(values: Tensor, y: Tensor) -> Tensor:
    """Shape one value a channel to combine with a BatchNorm's output."""
    return values.view(-1, *[1] * (y.ndim - 2))


def late_norms(module: fx.GraphModule) -> dict[fx.Node, Norm]:
    """The last of the layers that have stored running statistics, in the order of execution."""

    def stored(node: fx.Node) -> bool:
        tensors = [each for each in node.args[1:5] if isinstance(each, fx.Node)]
        return node.args[4] is not None and all(each.op == "get_attr" for each in tensors)

    def described(node: Any) -> Norm:
        scale, shift, _, variance = (each and attrgetter(each.target)(module) for each in node.args[1:5])
        return Norm(
            torch.zeros_like(variance) if shift is None else shift,
            torch.ones_like(variance) if scale is None else scale,
        )

    nodes = [node for node in module.graph.nodes if operator(node) == "batch_norm" and stored(node)]
    return {node: described(node) for node in nodes[-max(int(LATE * len(nodes)), 1) :]}
