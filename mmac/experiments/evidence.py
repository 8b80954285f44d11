"""The arrays behind the paper's figures, for one guarded victim."""

import numpy as np
import torch
from torch import Tensor

from mmac.core.pixels import as_bytes
from mmac.experiments.eval_set import EvalSet
from mmac.guard.guard import Guard

SAMPLES = 4
IMAGES = 256  # of each kind, over which activations' extremes are taken


def evidence(guard: Guard, exam: EvalSet, scores: Tensor) -> dict[str, np.ndarray]:
    """Sample images, scores, and each channel's extremes beside its bounds.

    Channels of all sites lie side by side; `channels` gives each site's count. `*_triggered` arrays are
    absent if there is no attack.
    """
    bounds, n = list(guard.bounds.values()), exam.clean
    arrays = {
        "channels": torch.tensor([len(b.upper) for b in bounds]),
        "upper": torch.cat([b.upper for b in bounds]),
        "lower": torch.cat([torch.full_like(b.upper, torch.nan) if b.lower is None else b.lower for b in bounds]),
    }
    for kind, part in (("clean", slice(n)), ("triggered", slice(n, None))):
        if len(images := exam.images[part]):
            low, high = guard.network.extremes(images[_spread(len(images), IMAGES)])
            arrays |= {f"scores_{kind}": scores[part], f"low_{kind}": low.amin(0), f"high_{kind}": high.amax(0)}
    if len(exam.targets):
        shown = _spread(len(exam.targets), SAMPLES)
        arrays["samples_clean"] = as_bytes(exam.images[:n][exam.sources][shown])
        arrays["samples_triggered"] = as_bytes(exam.images[n:][shown])
    return {name: tensor.cpu().numpy() for name, tensor in arrays.items()}


def _spread(count: int, wanted: int) -> Tensor:
    return torch.linspace(0, count - 1, min(count, wanted)).long()
