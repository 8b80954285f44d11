"""Finding the model inside its wrappers, and the logits inside what it returns."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mmac.core.errors import MMACError


def unwrapped(model: nn.Module) -> nn.Module:
    """The model inside DataParallel, DistributedDataParallel or torch.compile."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(model.module)
    return unwrapped(model._orig_mod) if hasattr(model, "_orig_mod") else model  # type: ignore[arg-type]


def outputs_of(output: Any) -> list[Tensor]:
    """The tensors in what a model returns, at any depth. One that is named `logits` stands alone."""
    named = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", None)
    if isinstance(output := output if named is None else named, Tensor):
        return [output]
    if not isinstance(output, Mapping | tuple | list):
        output = getattr(output, "__dict__", ())
    return [
        tensor for part in (output.values() if isinstance(output, Mapping) else output) for tensor in outputs_of(part)
    ]


def logits_of(output: object, index: int = 0) -> Tensor:
    """One of a model's outputs, with a row for each image."""
    if not (tensors := outputs_of(output)):
        raise MMACError(f"The model returns a {type(output).__name__}. Return the logits, alone or in a tuple or dict.")
    logits = tensors[index]
    return logits.reshape(-1, 1) if logits.ndim == 1 else logits.flatten(1) if _is_pooled(logits) else logits


def _is_pooled(logits: Tensor) -> bool:
    return logits.ndim == 4 and logits.shape[2:] == (1, 1)


def widened(logits: Tensor) -> Tensor:
    """A binary classifier's lone logit z as [0, z]."""
    return torch.cat([torch.zeros_like(logits), logits], 1) if logits.shape[1] == 1 else logits


def find_logits(output: object, count: int, labels: Tensor | None) -> int:
    """Which of a model's outputs on `count` images is its logits. They must have been computed with gradients.

    Features are those from which another output is computed, probabilities aside. Of the rest, the labels choose.
    """
    tensors = outputs_of(output)
    rows = {i: logits_of(output, i) for i, t in enumerate(tensors) if t.is_floating_point() and t.shape[:1] == (count,)}
    rows = {i: logits for i, logits in rows.items() if logits.ndim == 2}
    squashed = [i for i in rows if any(word in type(tensors[i].grad_fn).__name__ for word in ("Softmax", "Sigmoid"))]
    plain = [i for i in rows if i not in squashed]

    def accuracy(index: int) -> float:
        return 0 if labels is None else float((widened(rows[index]).argmax(1) == labels).float().mean())

    def feeds_another(index: int) -> bool:
        later = [tensors[i].sum() for i in plain if tensors[i] is not tensors[index] and tensors[i].requires_grad]
        if not (later and tensors[index].requires_grad):
            return False
        return torch.autograd.grad(later, tensors[index], retain_graph=True, allow_unused=True)[0] is not None

    near_best = [i for i in rows if accuracy(i) >= max(map(accuracy, rows)) - 0.15]
    return min(near_best, key=lambda i: (i in squashed, len(near_best) > 1 and feeds_another(i)), default=0)
