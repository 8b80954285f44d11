"""Rewrites that make a graph faster without changing what it computes."""

import copy
from operator import attrgetter, getitem
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights

from mmac.graph.devices import name_device
from mmac.graph.sites import operator

aten = torch.ops.aten
RESHAPES = ("view", "reshape", "flatten", "squeeze", "unsqueeze")


def strip_softmax(graph: fx.Graph) -> fx.Node | None:
    """Cut off a closing softmax, log-softmax or sigmoid, since margins are defined on logits."""
    last = _last(graph)
    if operator(last).lstrip("_") not in ("softmax", "log_softmax", "sigmoid"):
        return None
    last.replace_all_uses_with(last.all_input_nodes[0])
    return last


def linear_head(graph: fx.Graph) -> fx.Node | None:
    """The closing linear layer, if it reads one vector an image."""
    last = _last(graph)
    return last if operator(last) == "linear" and last.meta["val"].ndim == 2 else None


def _last(graph: fx.Graph) -> fx.Node:
    last = graph.output_node().all_input_nodes[0]
    while operator(last) in RESHAPES:
        last = last.all_input_nodes[0]
    return last


def loosen(graph: fx.Graph, device: torch.device) -> None:
    """Drop what tracing assumed about memory layout and device, and the dropouts that are off."""
    for node in list(graph.nodes):
        if node.target in (aten.view.default, aten._unsafe_view.default):
            node.target = aten.reshape.default
        if node.target is aten.view_as.default:
            node.target = aten.reshape_as.default
        if node.target is aten.batch_norm.default and device.type != "cpu":
            node.update_arg(8, torch.backends.cudnn.enabled)  # tracing turns cuDNN off, and the graph remembers that
        if operator(node) in ("dropout", "feature_dropout") and not node.args[2]:
            node.replace_all_uses_with(node.args[0])
            graph.erase_node(node)
        if node.target is aten.conv2d.default:
            _subsample_first(node)
    name_device(graph, device)


def _subsample_first(conv: Any) -> None:
    """Split a strided 1×1 convolution of a few channels into a subsampling and a plain one.

    In channels last, oneDNN's backward pass of it corrupts memory if the channels fill less than one vector register.
    """
    _, channels, *kernel = conv.args[1].meta["val"].shape
    stride, padding = (conv.args[at] if len(conv.args) > at else [default] for at, default in ((3, 1), (4, 0)))
    if kernel == [1, 1] and 1 < channels < 16 and max(stride) > 1 and not any(padding):
        with conv.graph.inserting_before(conv):
            fewer = conv.graph.call_function(aten.avg_pool2d.default, (conv.args[0], [1, 1], list(stride)))
        conv.update_arg(0, fewer)
        conv.update_arg(3, [1, 1])


def fold_batch_norm(module: fx.GraphModule, live: bool = False) -> None:
    """Merge each BatchNorm into the convolution before it, where nothing else reads that.

    If `live`, the graph merges them anew at each call, so that both layers' parameters can be trained.
    """
    norms: list[Any] = [node for node in module.graph.nodes if operator(node) == "batch_norm"]
    for norm in norms:
        conv = norm.args[0]
        if operator(conv) != "conv2d" or len(conv.users) > 1 or norm.args[5]:
            continue
        stored = (*(*conv.args, None)[1:3], *norm.args[1:5])
        if any(isinstance(node, fx.Node) and node.op != "get_attr" for node in stored):
            continue
        if live:
            with module.graph.inserting_before(conv):
                read = [node and module.graph.get_attr(node.target) for node in stored]
                both = module.graph.call_function(_folded, (*read, norm.args[7]))
                folded = [module.graph.call_function(getitem, (both, i)) for i in range(2)]
        else:
            weight, bias, scale, shift, mean, variance = (_value(module, node) for node in stored)
            tensors = fuse_conv_bn_weights(weight, bias, mean, variance, norm.args[7], scale, shift)
            folded = [_constant(module, conv, f"folded{i}", tensor) for i, tensor in enumerate(tensors)]
        conv.args = (conv.args[0], *folded, *conv.args[3:])
        norm.replace_all_uses_with(conv)
        module.graph.erase_node(norm)


def _folded(
    weight: Tensor, bias: Any, scale: Any, shift: Any, mean: Tensor, variance: Tensor, epsilon: float
) -> tuple[Tensor, Tensor]:
    factor = (variance + epsilon).rsqrt() * (1 if scale is None else scale)
    offset = ((0 if bias is None else bias) - mean) * factor
    return weight * factor.view(-1, 1, 1, 1), offset if shift is None else offset + shift


def stored_weight(node: fx.Node) -> str | None:
    """The name of a convolution's or a linear layer's weight, if it is stored or only folded with a BatchNorm."""
    if operator(node) not in ("conv2d", "linear"):
        return None
    weight: Any = node.args[1]
    if weight.target is getitem and weight.args[0].target is _folded:
        weight = weight.args[0].args[0]
    return str(weight.target) if weight.op == "get_attr" else None


def cast_weights(module: fx.GraphModule, dtype: torch.dtype) -> None:
    """Store weights in the precision that autocast would convert them to at every call.

    The last layer stays in float32: bfloat16 would round a logit of 16 to the nearest eighth.
    """
    last = module.graph.output_node().all_input_nodes[0]
    for node in list(module.graph.nodes):
        if node is last and operator(node) == "linear":
            node.target = _exact_linear
        elif operator(node) in ("conv2d", "linear"):
            for position, stored in enumerate(node.args[1:3], 1):
                if isinstance(stored, fx.Node) and stored.op == "get_attr":
                    cast = _value(module, stored).to(dtype)
                    node.update_arg(position, _constant(module, node, f"cast{position}", cast))


def compact(module: fx.GraphModule) -> fx.GraphModule:
    """A module with only the tensors that the graph still reads."""
    for node in module.graph.find_nodes(op="get_attr"):
        if not node.users:
            module.graph.erase_node(node)
    return fx.GraphModule(module, module.graph)


def extracted(module: fx.GraphModule) -> fx.GraphModule:
    """A compact copy with tensors of its own. `module` is left with none.

    Graphs lie in reference cycles, so folded and cast weights would otherwise stay until a full garbage collection.
    """
    result = copy.deepcopy(lean := compact(module))
    for graph in (module, lean):
        for owner in graph.modules():
            if owner is graph or type(owner) is nn.Module:  # any other is shared with the program
                for name, _ in [*owner.named_parameters("", False, False), *owner.named_buffers("", False, False)]:
                    delattr(owner, name)
    return result


def _exact_linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    with torch.autocast(x.device.type, enabled=False):
        return torch.nn.functional.linear(x.float(), weight, bias)


def _value(module: fx.GraphModule, node: Any) -> Any:
    return None if node is None else attrgetter(node.target)(module)


def _constant(module: fx.GraphModule, user: fx.Node, role: str, tensor: Tensor) -> fx.Node:
    name = f"{user.name}_{role}"
    module.register_buffer(name, tensor.detach())
    with module.graph.inserting_before(user):
        return module.graph.get_attr(name)
