"""Tracing a copy of the user's model with `torch.export`."""

import copy
import hashlib
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr

import torch
from torch import Tensor, fx, nn
from torch.export import Dim, ExportedProgram

from mmac.core.errors import MMACError, first_line
from mmac.graph.devices import OnCPU
from mmac.graph.wrappers import logits_of, unwrapped


class Logits(nn.Module):
    """A private float32 copy of a model, on the CPU, that returns nothing but its logits."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise MMACError(f"The model is a {type(model).__name__}. Pass a torch.nn.Module with its weights.")
        self.on_cpu = OnCPU()
        try:
            # Weights go straight to the CPU: a GPU may have no room for a second set.
            moved = {id(p): nn.Parameter(p.detach().cpu(), p.requires_grad) for p in model.parameters() if not p.is_cpu}
            with OnCPU():
                self.model = copy.deepcopy(unwrapped(model), moved).cpu().float()
        except Exception as error:
            raise MMACError(
                f"The model can't be copied ({first_line(error)}). Remove the attribute that "
                "copy.deepcopy refuses, such as a stored activation or an old-style weight_norm."
            ) from None
        try:
            self.eval()
        except NotImplementedError:  # an exported graph has its mode built in
            for module in self.modules():
                module.training = False

    def forward(self, x: Tensor) -> Tensor:
        with self.on_cpu:
            return logits_of(self.model(x))


def checked_logits(model: Logits, x: Tensor) -> Tensor:
    """Run the model once, and refuse one that is no classifier of such images."""
    try:
        with torch.no_grad():
            logits = model(x.clone())
    except MMACError:
        raise
    except Exception as error:
        raise MMACError(
            f"The model fails on a batch of shape {tuple(x.shape)} ({first_line(error)}). Check the images' "
            "size and channels (--size, --channels), and that the model takes any batch size."
        ) from None
    if logits.ndim != 2 or len(logits) != len(x) or logits.shape[1] < 2:
        raise MMACError(
            f"The model returns shape {tuple(logits.shape)} for {len(x)} images. Return one logit for "
            "each class; for a lone logit z, return [0, z]."
        )
    if not logits.isfinite().all():
        raise MMACError("The model returns NaN or infinity on images in [0, 1]. Check its weights.")
    return logits


@contextmanager
def quiet() -> Iterator[None]:
    """Hide the logs and partial graphs that torch's exporters print."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)


def export(model: nn.Module, x: Tensor) -> ExportedProgram:
    """Trace `model` for any batch size."""
    try:
        with quiet(), torch.enable_grad():  # without gradients, attention takes a path that has none
            return torch.export.export(model, (x.clone(),), dynamic_shapes=({0: Dim.DYNAMIC},))
    except Exception as error:
        raise MMACError(
            f"torch.export can't trace the model ({first_line(error)}). Pass an eager model whose forward "
            "takes any batch size, doesn't branch on tensor values (use torch.where), and doesn't leave "
            "PyTorch (.item(), .numpy())."
        ) from None


def graph_of(program: ExportedProgram) -> fx.GraphModule:
    """The program as a module from one tensor to one tensor, whose graph is free to edit."""
    with quiet():
        module = program.module(check_guards=False)
    graph = module.graph
    graph.set_codegen(fx.graph.CodeGen())
    output = graph.output_node()
    output.args = (output.all_input_nodes[0],)
    for node in graph.find_nodes(op="call_function", target=torch.ops.aten._assert_tensor_metadata.default):
        graph.erase_node(node)
    return fx.GraphModule(module, graph)


def fingerprint(model: nn.Module) -> str:
    """A hash of the model's weights, whatever their device and memory layout."""
    digest = hashlib.sha256()
    for name, tensor in sorted(unwrapped(model).state_dict().items()):
        if isinstance(tensor, Tensor) and tensor.is_floating_point():
            digest.update(name.encode())
            digest.update(tensor.detach().cpu().float().contiguous().numpy().tobytes())
    return digest.hexdigest()
