"""The choice of device and precision, and what makes a GPU's arithmetic that of the docs."""

import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from mmac.core.errors import MMACError, MMACWarning, first_line

CPU = torch.device("cpu")
CONTEXT_BYTES = 1 << 30  # allowed for a process's CUDA context and libraries, which PyTorch does not count
CUBLAS_DETERMINISM = "CUBLAS_WORKSPACE_CONFIG", ":4096:8"
# The remedy for the one fault of a device that may pass by itself.
FREE_MEMORY = "Free some of its memory."


def pick_device(name: str = "auto") -> torch.device:
    """Resolve 'auto' to a GPU if one works, and check any other name. Warns of a GPU that is there but fails."""
    if name == "auto":
        if not torch.cuda.device_count():
            return CPU
        if cause := _known_fault(torch.device("cuda")):
            warnings.warn(f"The GPU can't be used, so this runs on the CPU: {cause}", MMACWarning, stacklevel=2)
        return CPU if cause else torch.device("cuda")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise MMACError(f"Unknown device '{name}'. Use auto, cpu, cuda or cuda:N.") from None
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise MMACError(f"PyTorch sees no device '{name}' on this machine. Use auto or cpu.")
    if device.type != "cpu" and (cause := _known_fault(device)):
        raise MMACError(f"The device '{name}' can't be used: {cause} Or use the device cpu.")
    return device


def fault(device: torch.device) -> str | None:
    """Why a device can't compute now, with the remedy; None if it can.

    Being counted proves nothing: a GPU is counted under a driver that is too old, when PyTorch has no kernels
    for it, and after an error that has broken the process's CUDA context for good.
    """
    remedy = "Update the driver, or install a build of PyTorch that supports it and this card."
    with warnings.catch_warnings(record=True, action="always") as heard:
        try:
            if device.type == "cuda" and not torch.cuda.is_available():
                raise RuntimeError(heard[0].message if heard else "CUDA does not start")
            x = torch.ones(1, 1, 2, 2, device=device)
            torch.conv2d(x, x @ x).item()  # PyTorch's own kernels, cuBLAS and cuDNN
        except Exception as error:
            return f"{first_line(error).rstrip('.')}. {FREE_MEMORY if is_out_of_memory(error) else remedy}"
    return None


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed: PyTorch's own, or one of CUDA, cuBLAS or cuDNN, which raise other errors."""
    signs = ("out of memory", "can't allocate memory", "ALLOC_FAILED", "ALLOCATION_FAILED")
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(sign in str(error) for sign in signs)


_first_fault = cache(fault)


def _known_fault(device: torch.device) -> str | None:
    if (cause := _first_fault(device)) and cause.endswith(FREE_MEMORY):
        _first_fault.cache_clear()
    return cause


class _Exact:
    """PyTorch's switches are the process's, so the first block to enter sets them and the last to leave resets them."""

    lock, blocks, undo = threading.Lock(), 0, ExitStack()


@contextmanager
def exact(device: torch.device) -> Iterator[None]:
    """On a GPU, compute float32 as float32 and not as TF32, and leave cuDNN's autotuning off.

    Kernels are deterministic only under `torch.use_deterministic_algorithms`, since those are slower.
    """
    if device.type == "cpu":
        yield
        return
    with _Exact.lock:
        if not _Exact.blocks:
            _Exact.undo.enter_context(_switched())
        _Exact.blocks += 1
    try:
        yield
    finally:
        with _Exact.lock:
            _Exact.blocks -= 1
            if not _Exact.blocks:
                _Exact.undo.close()


@contextmanager
def _switched() -> Iterator[None]:
    cudnn: Any = torch.backends.cudnn
    matmul = torch.backends.cuda.matmul
    # TF32 has an old switch and a new one. Reading the old fails if they disagree, and torch.export reads it.
    old = [(cudnn, cudnn.conv.fp32_precision == "tf32"), (matmul, matmul.fp32_precision == "tf32")]
    wanted = [
        *((owner, "fp32_precision", "ieee") for owner in (cudnn.conv, cudnn.rnn, matmul)),
        (cudnn, "benchmark", False),
        (torch.utils.deterministic, "fill_uninitialized_memory", False),
    ]
    before = [(owner, name, getattr(owner, name)) for owner, name, _ in wanted]
    for owner, name, value in [(owner, "allow_tf32", False) for owner, _ in old] + wanted:
        setattr(owner, name, value)
    if torch.are_deterministic_algorithms_enabled():
        os.environ.setdefault(*CUBLAS_DETERMINISM)
    try:
        yield
    finally:
        for owner, name, value in [(owner, "allow_tf32", allowed) for owner, allowed in old] + before:
            setattr(owner, name, value)


def be_deterministic() -> None:
    """For the rest of this process, prefer a GPU's deterministic kernels to its fast ones."""
    torch.use_deterministic_algorithms(True, warn_only=True)
    os.environ.setdefault(*CUBLAS_DETERMINISM)


@contextmanager
def autotuned(device: torch.device, enabled: bool) -> Iterator[None]:
    """`exact`, but cuDNN may time its kernels for each new shape. Only a long run of one shape repays that."""
    with exact(device), ExitStack() as undo:
        if enabled and device.type != "cpu" and not torch.are_deterministic_algorithms_enabled():
            undo.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
            torch.backends.cudnn.benchmark = True
        yield


def peak_memory_share(device: torch.device) -> float | None:
    """The largest share of its GPU's memory that this process has held; None without a GPU."""
    if device.type != "cuda":
        return None
    held = torch.cuda.max_memory_reserved(device) + CONTEXT_BYTES
    return held / torch.cuda.get_device_properties(device).total_memory


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware computes in bfloat16. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def use_bfloat16(precision: str, device: torch.device) -> bool:
    """Resolve a `precision` option."""
    return precision == "bfloat16" or (precision == "auto" and has_bfloat16(device))


class WideProducts(TorchFunctionMode):
    """Works out large products of bfloat16 matrices in float32, and rounds them back. Emulation is far slower."""

    LARGE = 2_000_000  # multiplications

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        product = func in (torch.addmm, torch.Tensor.matmul) and args[-1].dtype == torch.bfloat16
        if product and args[-2].numel() * args[-1].shape[-1] > self.LARGE:
            return func(*(matrix.float() for matrix in args), **kwargs or {}).bfloat16()
        return func(*args, **kwargs or {})


def autocast(device: torch.device, enabled: bool) -> torch.autocast:
    """Mixed precision. bfloat16 has float32's range, so gradients need no scaling.

    Cast weights are not cached. Inside a caller's own autocast, the cache would outlive each step of a training.
    """
    return torch.autocast(device.type, torch.bfloat16, enabled=enabled, cache_enabled=False)


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Suspend a caller's mixed precision. Without one this does nothing, so a trace records nothing of it."""
    return autocast(device, False) if torch.is_autocast_enabled(device.type) else nullcontext()


def known_zero(x: torch.Tensor) -> bool:
    """Whether all values are 0, where looking is safe: a GPU would have to be waited for, and a trace would keep it."""
    eager = not (torch.compiler.is_compiling() or torch.jit.is_tracing())  # type: ignore[attr-defined,no-untyped-call]
    return eager and x.is_cpu and not x.any()


def upload(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Copy a small CPU tensor to `device` without waiting for the work queued there."""
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def upload_all(tensors: Iterable[torch.Tensor], device: torch.device) -> list[torch.Tensor]:
    """Copy many CPU tensors, which differ only in length, to `device` in one transfer."""
    parts = list(tensors)
    if device.type == "cpu" or not parts:
        return parts
    return list(upload(torch.cat(parts), device).split([len(part) for part in parts]))
