"""The choice of device and precision."""

import torch

from mmac.errors import MMACError


def pick_device(name: str = "auto") -> torch.device:
    """Resolve 'auto' to a GPU if one is visible, and check any other name."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise MMACError(f"Unknown device '{name}'. Use auto, cpu, cuda or cuda:N.") from None
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise MMACError(f"PyTorch sees no device '{name}' on this machine. Use auto or cpu.")
    return device


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware computes in bfloat16. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def use_bfloat16(precision: str, device: torch.device) -> bool:
    """Resolve a `precision` option."""
    return precision == "bfloat16" or (precision == "auto" and has_bfloat16(device))


def autocast(device: torch.device, enabled: bool) -> torch.autocast:
    """Mixed precision. bfloat16 has float32's range, so gradients need no scaling."""
    return torch.autocast(device.type, torch.bfloat16, enabled=enabled)


def upload(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Copy a small CPU tensor to `device` without waiting for the work queued there."""
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)
