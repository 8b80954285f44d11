"""Checking the images and labels that reach the Python API."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmac.core.errors import MMACError
from mmac.core.samples import unpacked

ROUNDING = 1e-3  # how far outside [0, 1] resampling may have left a pixel
SEVERAL_LABELS = "Multi-label models are not supported: a guard gives one class for each image."


def _tensor(values: Any, what: str) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach()
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            return torch.stack(list(values)).detach()
        return torch.from_numpy(np.array(values, order="C"))
    except (TypeError, ValueError, RuntimeError):
        raise MMACError(f"The {what} are not an array of numbers. Pass one tensor or NumPy array.") from None


def as_images(images: Any, shape: tuple[int, ...] | None = None) -> Tensor:
    """Return NCHW images, as bytes or as floats in [0, 1]. What is ambiguous is refused.

    `shape` is the (C, H, W) that a guard was fitted on, and settles the layout.
    """
    x = _tensor(unpacked(images)[0], "images")
    if x.ndim != 4:
        raise MMACError(
            f"The images have shape {tuple(x.shape)}. Pass (N, C, H, W): x[None] for one image, "
            "x[:, None] for grey ones."
        )
    if shape is not None:
        first, last = x.shape[1:] == shape, x.permute(0, 3, 1, 2).shape[1:] == shape
        if not (first or last):
            raise MMACError(f"The guard takes images of shape {shape}, not {tuple(x.shape[1:])}. Resize them.")
    else:
        first, last = x.shape[1] <= 4, x.shape[3] <= 4
        if first and last:
            raise MMACError(f"Shape {tuple(x.shape)} could be NCHW or NHWC. Use images over 4 pixels a side.")
    if last and not first:
        x = x.permute(0, 3, 1, 2)
    if not x.numel():
        return x.float()
    if x.dtype == torch.uint8:
        return x
    whole, x = not x.is_floating_point() and x.dtype != torch.bool, x.float()
    low, high = (float(value) for value in x.aminmax())
    if not np.isfinite([low, high]).all():
        raise MMACError("The images hold NaN or infinity. Remove those images.")
    if not whole and low >= -ROUNDING and high <= 1 + ROUNDING:
        return x if low >= 0 and high <= 1 else x.clamp(0, 1)
    if low >= 0 and high <= 255 and torch.equal(x, x.round()):
        return x.to(torch.uint8)
    raise MMACError(
        f"The images range from {low:.3g} to {high:.3g}. Pass them in [0, 1], and put any normalisation "
        "inside the model."
    )


def as_labels(labels: Any, count: int, classes: int) -> Tensor:
    """Return one class index for each image, from indices or from a row of weights for each: one-hot or smoothed."""
    y = _tensor(labels, "labels")
    if y.ndim == 2 and y.shape[1] > 1 and y.numel() and (y.min() < 0 or ((y.float().sum(1) - 1).abs() > 0.01).any()):
        several = f" Some rows have several labels. {SEVERAL_LABELS}" * bool(((y == 1).sum(1) > 1).any())
        raise MMACError(f"The labels' rows are not one-hot. Give each image one class.{several}")
    y = y if y.ndim != 2 else y[:, 0] if y.shape[1] == 1 else y.float().argmax(1)
    if y.shape != (count,):
        raise MMACError(f"There are {count} images, but labels of shape {tuple(y.shape)}. Give one index each.")
    check_count(count)
    if y.is_floating_point() and not torch.equal(y, y.round()):
        raise MMACError("The labels are not whole numbers. Give each image's class index.")
    y = y.long()
    if y.min() < 0 or y.max() >= classes:
        raise MMACError(
            f"The labels range from {int(y.min())} to {int(y.max())}, but the model has {classes} outputs. "
            f"Number the classes from 0 to {classes - 1}."
        )
    return y


def check_count(count: int) -> None:
    """Refuse a clean set from which nothing could be both learned and calibrated."""
    if count < 2:
        raise MMACError(f"A repair needs clean images, and got {count}. About 50 a class is usual.")


def check_accuracy(correct: Tensor, classes: int, advice: str = "") -> None:
    """Stop if the model does little better than guessing, since bounds would then preserve nonsense."""
    accuracy, chance = float(correct.float().mean()), 1 / classes
    if accuracy < chance + 0.15 * (1 - chance):
        raise MMACError(
            f"The model gets {accuracy:.1%} of the clean images right, and chance is {chance:.1%}. Check the "
            "size that it was trained at (--size), the normalisation (--mean and --std, or inside the model) and the "
            f"class order (--classes). {advice}".strip()
        )
