"""Finding the activations in a graph, and the axis of each one's channels."""

from collections import Counter
from dataclasses import dataclass

from torch import Tensor, fx

NON_NEGATIVE = {"relu", "relu6", "softplus"}
TWO_SIDED = {"leaky_relu", "prelu", "rrelu", "elu", "celu", "selu", "gelu", "silu", "mish", "hardswish", "tanh"}
CHANNELS_FIRST = {"conv1d", "conv2d", "convolution", "conv_transpose2d", "batch_norm", "group_norm"}
CHANNELS_LAST = {"linear", "addmm", "matmul"}
GATED = "mmac_gated"  # the mark that `mark_gates` leaves on a node, and that a saved program keeps


@dataclass(frozen=True)
class Site:
    """One execution of an activation function. A module that is used twice has two sites."""

    index: int
    name: str
    shape: tuple[int, ...]  # without the batch
    axis: int  # of the channels, counting the batch
    two_sided: bool
    owes_relu: bool  # the ReLU was taken out of the graph, for the hook to fuse with its own work

    @property
    def channels(self) -> int:
        """How many bounds the site has on each side."""
        return self.shape[self.axis - 1]

    @property
    def other_axes(self) -> list[int]:
        """The axes that share a bound, apart from the batch."""
        return [axis for axis in range(1, len(self.shape) + 1) if axis != self.axis]

    def activate(self, x: Tensor) -> Tensor:
        """The unbounded activation, from what the graph hands to a hook."""
        return x.relu_() if self.owes_relu else x

    def broadcast(self, values: Tensor) -> Tensor:
        """Shape one value a channel to combine with a batch of activations."""
        return values.view([-1 if axis == self.axis else 1 for axis in range(len(self.shape) + 1)])


def operator(node: object) -> str:
    """The name of a node's ATen operator, without the mark of working in place; '' for other nodes."""
    packet = getattr(getattr(node, "target", None), "overloadpacket", None)
    return packet.__name__.rstrip("_") if packet else ""


def activation(node: fx.Node) -> str | None:
    """Which activation function the node computes, if any."""
    name = operator(node)
    if name in ("hardtanh", "clamp", "clamp_min") and node.args[1:2] == (0,):
        return "relu6" if name == "hardtanh" else "clamp"
    if GATED in node.meta.get("custom", ()):
        return "gelu"
    if name == "mul" and any(
        operator(gate) == "sigmoid" and gate.args[0] in node.args for gate in node.all_input_nodes
    ):
        return "silu"  # written out as x * sigmoid(x)
    return name if name in NON_NEGATIVE | TWO_SIDED | {"hardtanh"} else None


def mark_gates(graph: fx.Graph) -> None:
    """Mark the activations that are written out as x times a gate of x, such as QuickGELU's x·sigmoid(1.702·x).

    Only marked ones are sites, so a program that was saved without marks keeps the sites that were bounded.
    """
    for node in graph.nodes:
        if operator(node) == "mul" and len(node.all_input_nodes) == 2 and activation(node) is None:
            sources = [_unscaled(each) for each in node.all_input_nodes]
            for gate, x in (sources, sources[::-1]):
                if operator(gate) in ("sigmoid", "erf", "hardsigmoid") and _unscaled(gate.all_input_nodes[0]) is x:
                    node.meta["custom"] = {**node.meta.get("custom", {}), GATED: True}


def _unscaled(node: fx.Node) -> fx.Node:
    """Follow a tensor back through arithmetic with plain numbers."""
    arithmetic = operator(node) in ("mul", "div", "add", "sub") and isinstance(node.args[1], int | float)
    return _unscaled(node.all_input_nodes[0]) if arithmetic else node


def find_sites(graph: fx.Graph, fuse: bool) -> dict[fx.Node, Site]:
    """Describe every activation that depends on the image, in the order of execution."""
    sites: dict[fx.Node, Site] = {}
    seen: Counter[str] = Counter()
    reached = set(graph.find_nodes(op="placeholder"))
    for node in graph.nodes:
        if operator(node) == "sym_size" or reached.isdisjoint(node.all_input_nodes):
            continue
        reached.add(node)
        kind = activation(node)
        if kind is None or node.meta["val"].ndim < 2:
            continue
        name = _name(node, kind)
        seen[name] += 1
        source = node.all_input_nodes[0]
        # Only a fresh tensor that nothing else reads can be overwritten by the hook.
        private = len(source.users) == 1 and (
            operator(source) in CHANNELS_FIRST | CHANNELS_LAST or (operator(source) == "add" and not _aliased(source))
        )
        sites[node] = Site(
            index=len(sites),
            name=name if seen[name] == 1 else f"{name}#{seen[name]}",
            shape=tuple(int(side) for side in node.meta["val"].shape[1:]),
            axis=_channel_axis(node) or 1,
            two_sided=kind in TWO_SIDED | {"hardtanh"},
            owes_relu=fuse and kind == "relu" and private,
        )
    return sites


def _aliased(add: fx.Node) -> bool:
    base = add.all_input_nodes[0]
    fresh = operator(base) in CHANNELS_FIRST | CHANNELS_LAST and len(base.users) == 1
    return add.target._schema.is_mutable and not fresh  # type: ignore[union-attr]


def _name(node: fx.Node, kind: str) -> str:
    path, owner = list(node.meta.get("nn_module_stack", {"": ("", "")}).values())[-1]
    path = "" if path == "model" else path.removeprefix("model.")  # the wrapper that tracing adds
    return path if path and "modules.activation" in str(owner) else f"{path}.{kind}".lstrip(".")


def _channel_axis(node: fx.Node) -> int:
    """Follow the tensor back to the layer that made its channels."""
    rank = node.meta["val"].ndim
    name = operator(node)
    if name in CHANNELS_FIRST:
        return 1
    if name in CHANNELS_LAST:
        return rank - 1
    inputs = [n for n in node.all_input_nodes if getattr(n.meta.get("val"), "ndim", None) == rank]
    if not inputs:
        return 1 if rank > 3 else rank - 1
    axis = _channel_axis(inputs[0])
    if name == "permute":
        return [dim % rank for dim in node.args[1]].index(axis)  # type: ignore[operator, union-attr]
    if name == "transpose":
        first, second = (dim % rank for dim in node.args[1:])  # type: ignore[operator]
        return {first: second, second: first}.get(axis, axis)
    return axis
