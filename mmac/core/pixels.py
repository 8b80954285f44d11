"""Images as bytes, and as floats in [0, 1]."""

import torch
from torch import Tensor


def as_float(images: Tensor) -> Tensor:
    """Images in [0, 1], from bytes or from floats that already are."""
    return images.float().div_(255) if images.dtype == torch.uint8 else images


def as_bytes(images: Tensor) -> Tensor:
    """Round to what an image file can hold."""
    return (images * 255).round().to(torch.uint8)
