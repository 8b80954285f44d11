"""A stand-in GPU: a PrivateUse1 device whose tensors wrap CPU ones, and refuse to mix with them as CUDA's do.

It shows where tensors are, and nothing of speed or rounding. It must be registered before the first backward pass.
"""

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

NAME = "standin"
aten = torch.ops.aten
CROSSING = (aten.copy_.default, aten._to_copy.default)
INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)
watchers = []  # each is called with every operator that runs on the device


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
        return self.inner.tolist()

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
    for watcher in watchers:
        watcher(operator)
    leaves = kwargs.get("device") == torch.device("cpu") or (operator is aten.copy_.default and args[0].is_cpu)

    def to_cpu(value):
        return value.inner if isinstance(value, OnDevice) else torch.device("cpu") if is_gpu(value) else value

    result = operator(*tree_map(to_cpu, args), **tree_map(to_cpu, kwargs))
    return result if leaves else tree_map_only(torch.Tensor, OnDevice, result)


def is_gpu(value):
    return isinstance(value, torch.device) and value.type == NAME


backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
GPU = torch.device(NAME, 0)
library = torch.library.Library("aten", "IMPL")
for factory in (aten.empty.memory_format, aten.empty_strided.default, aten.arange.default, aten.arange.start_step):
    library.impl(factory, lambda *args, factory=factory, **kwargs: run(factory, *args, **kwargs), "PrivateUse1")
library.impl("_copy_from", lambda source, to, _=False: to.inner.copy_(source) is None or to, "PrivateUse1")
