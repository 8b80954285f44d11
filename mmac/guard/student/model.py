"""The repair as one plain module: the student's weights, the bounds, and the filters on its input."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import torch
from torch import Tensor, fx, nn

from mmac.core.checkpoints import State, under
from mmac.core.hardware import without_autocast
from mmac.graph.network import Network, visits
from mmac.graph.wrappers import widened
from mmac.guard.filters import FILTERS
from mmac.guard.filters.base import Filter
from mmac.guard.fitted import Fitted, nested_state
from mmac.method.bounds import Bounds

# A call through torch.ops parses its arguments more slowly, which shows on a single image.
DIRECT: dict[object, Callable[..., Tensor]] = {
    torch.ops.aten.conv2d.default: torch.conv2d,
    torch.ops.aten.add.Tensor: torch.add,
}


class InputFilter(Fitted):
    """What is done to the student's input: the filters, and then a fixed faint noise that fine detail may not survive.

    With neither, the input passes unchanged.
    """

    noise: Tensor | None

    def __init__(self, filters: Mapping[str, Filter] | None = None, noise: Tensor | None = None) -> None:
        super().__init__()
        self.filters = nn.ModuleDict(filters)
        self.register_buffer("noise", noise)

    def filtered(self, x: Tensor) -> Tensor:
        """Float images after the filters, without the noise."""
        for each in self.filters.values():
            x = each(x).clamp(0, 1)
        return x

    def forward(self, x: Tensor) -> Tensor:
        return self.filtered(x) if self.noise is None else (self.filtered(x) + self.noise).clamp(0, 1)

    def state(self) -> dict[str, Tensor]:
        return super().state() | nested_state(self.filters)

    def load(self, state: State) -> Self:
        self.filters.update({name: kind().load(own) for name, kind in FILTERS.items() if (own := under(name, state))})
        self.noise = state.get("noise")
        return self


class RepairedModel(nn.Module):
    """Maps float NCHW images in [0, 1] to logits. It can be copied, moved, saved and exported like any module."""

    bias: Tensor | None

    def __init__(
        self, network: Network, bounds: Sequence[Bounds], view: InputFilter, bias: Tensor | None = None
    ) -> None:
        super().__init__()
        self.view, self.layers = view, _with_bounds(network, bounds)
        self.register_buffer("bias", bias)
        self.eval()

    def forward(self, images: Tensor) -> Tensor:
        with without_autocast(images.device):
            logits = widened(self.layers(self.view(images).clone(memory_format=torch.channels_last)))
        return logits if self.bias is None else logits + self.bias


def _rectified(x: Tensor, zero: Tensor, upper: Tensor) -> Tensor:
    """A bounded ReLU in one step. An export keeps the two apart, since runtimes fuse a ReLU into its convolution."""
    return torch.minimum(x.relu(), upper) if torch.compiler.is_exporting() else torch.clamp(x, zero, upper)


def _with_bounds(network: Network, bounds: Sequence[Bounds]) -> fx.GraphModule:
    """The network's graph with a clamp in place of each hook."""
    module = copy.deepcopy(network.graph)
    graph = module.graph
    module.register_buffer("zero", torch.zeros((), device=network.device))
    for node in graph.nodes:
        node.target = DIRECT.get(node.target, node.target)
    for node, index in visits(graph):
        x = node.args[2]
        with graph.inserting_before(node):
            if index is not None and index >= 0:
                site, (upper, lower) = network.sites[index], bounds[index]
                module.register_buffer(f"upper{index}", site.broadcast(upper).clone())
                if site.owes_relu:
                    x = graph.call_function(_rectified, (x, graph.get_attr("zero"), graph.get_attr(f"upper{index}")))
                else:
                    x = graph.call_function(torch.minimum, (x, graph.get_attr(f"upper{index}")))
                if lower is not None:
                    module.register_buffer(f"lower{index}", site.broadcast(lower).clone())
                    x = graph.call_function(torch.maximum, (x, graph.get_attr(f"lower{index}")))
        node.replace_all_uses_with(x)  # type: ignore[arg-type]
        graph.erase_node(node)
    for unused in graph.find_nodes(op="placeholder")[1:]:
        if not unused.users:
            graph.erase_node(unused)
    plain = fx.Graph()  # which remembers no tracer, and so can be pickled
    plain.output(plain.graph_copy(graph, {}))
    return fx.GraphModule(module, plain)
