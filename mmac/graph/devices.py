"""Freeing a model, and its graph, from the devices that they name."""

from typing import Any

import torch
from torch import Tensor, fx
from torch.export import ExportedProgram
from torch.export.graph_signature import InputKind
from torch.overrides import TorchFunctionMode

from mmac.core.hardware import CPU

aten = torch.ops.aten


class OnCPU(TorchFunctionMode):
    """Keeps on the CPU what `Module.cpu` does not reach: plain tensor attributes, globals, and named devices."""

    def __init__(self) -> None:
        super().__init__()
        # Made in the first, eager call. Made while tracing, they would be operations of the graph.
        self.copies: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = self._moved(args), {name: self._moved(value) for name, value in (kwargs or {}).items()}
        if function is Tensor.cuda:
            return args[0]
        if kwargs.get("device") is not None:
            kwargs["device"] = CPU
        if function is Tensor.to and len(args) > 1 and isinstance(args[1], str | int):
            args = (args[0], CPU, *args[2:])
        return function(*args, **kwargs)

    def _moved(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._moved, value))
        if isinstance(value, Tensor) and not (value.is_cpu or value.is_meta):
            if id(value) not in self.copies:
                self.copies[id(value)] = value, value.detach().cpu()
            return self.copies[id(value)][1]
        return CPU if isinstance(value, torch.device) else value


def _device_arguments(node: fx.Node) -> list[int | str]:
    """The positions and keywords at which a node names a device, as an object or as text."""
    formal = getattr(getattr(node.target, "_schema", None), "arguments", ())
    places = (i if i < len(node.args) else a.name for i, a in enumerate(formal) if "Device" in str(a.type))
    return [place for place in places if isinstance(place, int) or node.kwargs.get(place) is not None]


def name_device(graph: fx.Graph, device: torch.device) -> None:
    """Make every operator that names a device name this one."""
    for node in graph.nodes:
        for place in _device_arguments(node):
            node.update_arg(place, device) if isinstance(place, int) else node.update_kwarg(place, device)


def follow_input(program: ExportedProgram) -> None:
    """Let `program.module().to(device)` work: what is made on the CPU, or kept there, goes where the images are."""
    graph = program.graph
    inputs = dict(zip(graph.find_nodes(op="placeholder"), program.graph_signature.input_specs, strict=True))
    images = next(node for node, spec in inputs.items() if spec.kind == InputKind.USER_INPUT)
    for node in list(graph.nodes):
        if node.target is aten._assert_tensor_metadata.default:
            graph.erase_node(node)
        elif _device_arguments(node) or (node in inputs and inputs[node].kind == InputKind.CONSTANT_TENSOR):
            if node.target in (aten.to.device, aten.to.dtype_layout):
                node.target, node.args, node.kwargs = aten.to.dtype, (node.args[0], node.meta["val"].dtype), {}
                continue
            with graph.inserting_after(list(inputs)[-1] if node in inputs else node):
                anchor = graph.call_function(aten.new_empty.default, (images, [0]), {"dtype": node.meta["val"].dtype})
            with graph.inserting_after(anchor):
                moved = graph.call_function(aten.type_as.default, (node, anchor))
            anchor.meta["val"], moved.meta["val"] = node.meta["val"].new_empty(0), node.meta["val"]
            node.replace_all_uses_with(moved, lambda user, moved=moved: user is not moved)  # type: ignore[misc]
    program.graph_module.recompile()
