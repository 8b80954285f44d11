"""The repair as one plain module: the student's weights, the bounds, and its view of the input."""

import copy
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, fx, nn

from mmac.graph.network import Network, visits
from mmac.graph.wrappers import widened
from mmac.guard.filters import FILTERS
from mmac.guard.kept import Buffers, under
from mmac.method.bounds import Bounds

# A call through torch.ops parses its arguments more slowly, which shows on a single image.
DIRECT: dict[object, Callable[..., Tensor]] = {
    torch.ops.aten.conv2d.default: torch.conv2d,
    torch.ops.aten.add.Tensor: torch.add,
}


class View(nn.Module):
    """The input as the student sees it: filtered, and then with a fixed faint noise, which fine detail may not survive.

    `learned` has a folder for each filter that is on, and the `noise`. With none, the input passes unchanged.
    """

    noise: Tensor | None

    def __init__(self, learned: Mapping[str, Tensor] | None = None) -> None:
        super().__init__()
        learned = learned or {}
        self.kept = nn.ModuleDict({name: Buffers(kept) for name in FILTERS if (kept := under(name, learned))})
        self.register_buffer("noise", learned.get("noise"))

    def filtered(self, x: Tensor) -> Tensor:
        """Without the noise."""
        for name, kept in self.kept.items():
            x = FILTERS[name].apply(x, kept()).clamp(0, 1)
        return x

    def forward(self, x: Tensor) -> Tensor:
        return self.filtered(x) if self.noise is None else (self.filtered(x) + self.noise).clamp(0, 1)


class RepairedModel(nn.Module):
    """Maps float NCHW images in [0, 1] to logits. It can be copied, moved, saved and exported like any module."""

    bias: Tensor | None

    def __init__(self, network: Network, bounds: Sequence[Bounds], view: View, bias: Tensor | None = None) -> None:
        super().__init__()
        self.view, self.layers = view, _with_bounds(network, bounds)
        self.register_buffer("bias", bias)
        self.eval()

    def forward(self, images: Tensor) -> Tensor:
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
            if index is not None:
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
