"""Tracing a copy of the user's model with `torch.export`."""

import copy
import hashlib
import inspect
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import Dim, ExportedProgram
from torch.nn.utils import prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from mmac.core.errors import MMACError, first_line
from mmac.graph.devices import OnCPU
from mmac.graph.wrappers import find_logits, logits_of, outputs_of, unwrapped, widened


class Logits(nn.Module):
    """A private float32 copy of a model, on the CPU, that returns nothing but the output at this index."""

    def __init__(self, model: nn.Module, output: int = 0) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise MMACError(f"The model is a {type(model).__name__}. Pass a torch.nn.Module with its weights.")
        if isinstance(model, torch.jit.ScriptModule):
            raise MMACError(
                "The model is TorchScript, which torch.export can't trace. Pass the eager module that it was made "
                "from; scripted.state_dict() holds the weights for it."
            )
        self.on_cpu, self.output = OnCPU(), output
        try:
            # Weights go straight to the CPU: a GPU may have no room for a second set.
            moved = {id(p): nn.Parameter(p.detach().cpu(), p.requires_grad) for p in model.parameters() if not p.is_cpu}
            # What a hook or an earlier call computed with gradients can't be copied as it is.
            computed = (t for m in model.modules() for t in vars(m).values() if isinstance(t, Tensor) and not t.is_leaf)
            with OnCPU():
                self.model = copy.deepcopy(unwrapped(model), moved | {id(t): t.detach().cpu() for t in computed})
                self.model = _without_weight_hooks(self.model.cpu().float())
            for parameter in self.model.parameters():  # channels-last kernels give activations that .view refuses
                parameter.data = parameter.data.contiguous()
        except Exception as error:
            raise MMACError(
                f"The model can't be copied ({first_line(error)}). Remove the attribute that "
                "copy.deepcopy refuses, such as a lock, an open file or a list of activations."
            ) from None
        try:
            self.eval()
        except NotImplementedError:  # an exported graph has its mode built in
            for module in self.modules():
                module.training = False

    def forward(self, x: Tensor) -> Tensor:
        with self.on_cpu:
            return logits_of(self.model(x), self.output)

    def find_output(self, x: Tensor, labels: Tensor | None) -> None:
        """If the model returns several tensors, settle which is its logits, from a few images."""
        with _running(x), self.on_cpu:
            with torch.no_grad():
                if len(outputs_of(self.model(_plain(x[:2])))) < 2:
                    return
            with torch.enable_grad():
                output = self.model(_plain(x).requires_grad_().clone())
                self.output = find_logits(output, len(x), labels if labels is None else labels.cpu())


def _without_weight_hooks(model: nn.Module) -> nn.Module:
    """Compute, once and for all, the weights that pruning or an old-style norm would compute at each call."""
    for module in model.modules():
        for hook in list(module._forward_pre_hooks.values()):
            if isinstance(hook, prune.BasePruningMethod):
                prune.remove(module, hook._tensor_name)
            elif isinstance(hook, WeightNorm):
                nn.utils.remove_weight_norm(module, hook.name)
            elif isinstance(hook, SpectralNorm):
                nn.utils.remove_spectral_norm(module, hook.name)
    return model


def _plain(x: Tensor) -> Tensor:
    """A copy in the layout that `.view` needs."""
    return x.detach().cpu().clone(memory_format=torch.contiguous_format)


@contextmanager
def _running(x: Tensor) -> Iterator[None]:
    try:
        yield
    except MMACError:
        raise
    except Exception as error:
        raise MMACError(
            f"The model fails on a batch of shape {tuple(x.shape)} ({first_line(error)}). Check the images' "
            "size and channels (--size, --channels), and that the model takes any batch size."
        ) from None


def checked_logits(model: Logits, x: Tensor) -> Tensor:
    """Run the model once, and refuse one that is no classifier of such images."""
    with _running(x), torch.no_grad():
        logits = model(_plain(x))
    if logits.ndim != 2 or len(logits) != len(x):
        raise MMACError(
            f"The model returns shape {tuple(logits.shape)} for {len(x)} images. Return one logit for each class."
        )
    if not logits.isfinite().all():
        raise MMACError("The model returns NaN or infinity on images in [0, 1]. Check its weights.")
    return widened(logits)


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


@contextmanager
def _symbolic_len(model: nn.Module) -> Iterator[None]:
    """Python's `len` must return an int, so `x.view(len(x), -1)` would fix the batch size. Lend the model another."""

    def length(value: Any) -> Any:
        return value.shape[0] if isinstance(value, Tensor) and value.ndim else len(value)

    forwards = {type(module).forward for module in model.modules() if not type(module).__module__.startswith("torch.")}
    scopes = {id(f.__globals__): f.__globals__ for f in map(inspect.unwrap, forwards) if hasattr(f, "__globals__")}
    lent = [scope for scope in scopes.values() if "len" not in scope and scope is not globals()]
    for scope in lent:
        scope["len"] = length
    try:
        yield
    finally:
        for scope in lent:
            scope.pop("len", None)


def export(model: nn.Module, x: Tensor) -> ExportedProgram:
    """Trace `model` for any batch size."""
    try:
        with (
            quiet(),
            _symbolic_len(model),
            torch.enable_grad(),
        ):  # without gradients, attention takes a path that has none
            return torch.export.export(model, (_plain(x),), dynamic_shapes=({0: Dim.DYNAMIC},))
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
