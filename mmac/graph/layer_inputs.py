"""Sampling what a network's convolutions and linear layers read."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx

from mmac.core.hardware import upload
from mmac.graph.network import Hook, Network
from mmac.graph.passes import stored_weight


@torch.no_grad()
def layer_inputs(network: Network, x: Tensor, hook: Hook, count: int, phases: Tensor) -> dict[str, Tensor]:
    """Up to `count` evenly spaced inputs of each layer from each image, as rows, by the name of the layer's weight.

    A convolution's are patches, with the channels last. Grouped convolutions are left out. `phases` has a number from
    0 to 1 for each image, on the CPU, which shifts its places by that share of their spacing.
    """
    found, trained = {}, dict(network.graph.named_parameters())

    class Sampler(fx.Interpreter):
        def run_node(self, node: fx.Node) -> Any:
            if (name := stored_weight(node)) in trained:
                inputs, weight = self.env[node.args[0]], trained[name]  # type: ignore[index]
                if weight.ndim == 4 and inputs.shape[:2] == (len(x), weight.shape[1]):
                    found[name] = _sample(_patches(inputs, *weight.shape[2:]), count, phases)
                elif weight.ndim == 2 and inputs.shape[:-1].numel() % len(x) == 0:
                    found[name] = _sample(inputs.reshape(len(x), 1, -1, weight.shape[1]), count, phases)
            return super().run_node(node)

    def visit(index: int | None, tensor: Tensor) -> Tensor:
        return tensor if index is None or index < 0 else hook(network.sites[index], tensor)

    Sampler(network.graph).run(x.clone(memory_format=torch.channels_last), visit, False)
    return found


def _sample(windows: Tensor, count: int, phases: Tensor) -> Tensor:
    """Rows from a tensor whose first axes are the image, the row and the column."""
    count = min(count, places := windows.shape[1] * windows.shape[2])
    picks = ((torch.arange(count) + phases[:, None]) * places / count).long().clamp(max=places - 1)
    index = torch.arange(len(phases))[:, None].expand_as(picks), picks // windows.shape[2], picks % windows.shape[2]
    return windows[tuple(upload(each.flatten(), windows.device) for each in index)].flatten(1)


def _patches(x: Tensor, height: int, width: int) -> Tensor:
    """A view by image, row and column. An odd kernel is taken to be padded; strides and dilation are ignored."""
    rows, columns = (side // 2 * (side % 2) for side in (height, width))
    return F.pad(x, (columns, columns, rows, rows)).unfold(2, height, 1).unfold(3, width, 1).movedim(1, -1)
