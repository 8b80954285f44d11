"""A stand-in GPU: a PrivateUse1 device whose tensors wrap CPU ones, and refuse to mix with them as CUDA's do.

It shows where tensors are, and nothing of speed or rounding. It must be registered before the first backward pass.
"""

from contextlib import nullcontext
from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from mmac.core import capture

NAME = "standin"
aten = torch.ops.aten
CROSSING = (aten.copy_.default, aten._to_copy.default)
INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)
tapes = []  # the graph that is being recorded, if any


class Backend(backend_registration._DummyBackendModule):
    def is_available(self):
        return False  # so that libraries do not pick it by themselves

    def get_amp_supported_dtype(self):
        return [torch.bfloat16]


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=GPU, **layout)
        tensor.inner = inner
        return tensor

    def __tensor_flatten__(self):  # makes Module.to swap a parameter's content, and keep its identity
        return ["inner"], None

    @staticmethod
    def __tensor_unflatten__(tensors, *_):
        return OnDevice(tensors["inner"])

    def __repr__(self):
        return f"{NAME}:{self.inner!r}"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return return_and_correct_aliasing(operator, args, kwargs or {}, run(operator, *args, **(kwargs or {})))


def run(operator, *args, **kwargs):
    checked = (args[0], args[2:]) if operator in INDEXING else (args, kwargs)  # CUDA takes indices from the CPU
    strays = [t for t in tree_leaves(checked) if isinstance(t, torch.Tensor) and t.is_cpu and t.ndim]
    if strays and operator not in CROSSING:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {operator} got {NAME} and cpu")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator, but {operator} got cpu")
    leaves = kwargs.get("device") == torch.device("cpu") or (operator is aten.copy_.default and args[0].is_cpu)

    def to_cpu(value):
        return value.inner if isinstance(value, OnDevice) else torch.device("cpu") if is_gpu(value) else value

    call = partial(operator, *tree_map(to_cpu, args), **tree_map(to_cpu, kwargs))
    if tapes and (leaves or torch.Tag.data_dependent_output in operator.tags):
        raise RuntimeError(f"operation not permitted when stream is capturing: {operator}")
    result = tapes[0].add(call) if tapes else call()
    return result if leaves else tree_map_only(torch.Tensor, OnDevice, result)


class Graphs:
    """Graphs as CUDA has them. Recording changes no tensor that existed before it. A replay runs the recorded operators
    on the recorded memory, with the recorded numbers, and none of the Python between them."""

    warming_up = nullcontext

    def __init__(self, device):
        self.calls, self.before = [], {}

    def add(self, call):
        for tensor in tree_leaves((call.args, call.keywords)):
            if isinstance(tensor, torch.Tensor) and (storage := tensor.untyped_storage()).data_ptr() not in self.before:
                self.before[storage.data_ptr()] = storage, storage.clone()
        self.calls.append((call, result := call()))
        return result

    def record(self, work):
        tapes.append(tape := Graphs(GPU))
        try:
            with torch.random.fork_rng(devices=[]):
                return tape.replay, work()
        finally:
            tapes.clear()
            for storage, content in tape.before.values():
                storage.copy_(content)
            tape.before.clear()

    @torch.no_grad()
    def replay(self):
        for call, recorded in self.calls:
            for place, value in zip(tree_leaves(recorded), tree_leaves(call()), strict=True):
                if isinstance(place, torch.Tensor) and place.data_ptr() != value.data_ptr():
                    place.data.copy_(value)


def is_gpu(value):
    return isinstance(value, torch.device) and value.type == NAME


backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
GPU = torch.device(NAME, 0)
capture.RECORDERS[NAME] = Graphs
library = torch.library.Library("aten", "IMPL")
for factory in (aten.empty.memory_format, aten.empty_strided.default, aten.arange.default, aten.arange.start_step):
    library.impl(factory, lambda *args, factory=factory, **kwargs: run(factory, *args, **kwargs), "PrivateUse1")
library.impl("_copy_from", lambda source, to, _=False: to.inner.copy_(source) is None or to, "PrivateUse1")


def in_bfloat16(operator, *args):
    with torch.autocast(NAME, enabled=False):
        return operator(*tree_map_only(torch.Tensor, torch.Tensor.bfloat16, args))


# Autocast, for the two operators that matter most. All others follow their inputs.
others = torch.library.Library("_", "IMPL")
others.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
for product in (aten.conv2d.default, aten.linear.default):
    library.impl(product, partial(in_bfloat16, product), "AutocastPrivateUse1")
