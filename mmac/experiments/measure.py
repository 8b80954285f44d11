"""A guard's figures on images that its user holds."""

from collections import Counter
from typing import Any

import torch
from scipy.stats import binomtest
from torch import Tensor

from mmac.core.pixels import as_float
from mmac.experiments.eval_set import EvalSet
from mmac.guard.guard import Guard


def measure(guard: Guard, images: Tensor, labels: Tensor, attack: tuple[Tensor, int] | None = None) -> dict[str, Any]:
    """The figures of the original model, the guard and the repaired one. `attack` is triggered images and a target."""
    triggered, target = attack or (images[:0], 0)
    if triggered.dtype != images.dtype:
        images, triggered = as_float(images), as_float(triggered)
    targets, network = torch.full((len(triggered),), target), guard.network
    exam = EvalSet(
        torch.cat([images, triggered]), torch.cat([labels, targets]), torch.zeros_like(labels).bool(), targets
    )
    verdict = guard.predict(exam.images)
    plain = {"original": network.logits(exam.images), "repaired": guard.repaired_logits(exam.images)}
    answers: dict[str, Any] = {"guard": verdict} | {name: logits.argmax(1) for name, logits in plain.items()}
    original, clean = answers["original"].to(verdict.label.device), slice(exam.clean)
    right = original[clean] == labels.to(original.device)
    return {
        "images": {"clean": exam.clean, "triggered": len(triggered)},
        # The triggered images' own classes are not known, so there is no PACC.
        **{
            name: {k: v for k, v in exam.figures(each, original).items() if k != "pacc"}
            for name, each in answers.items()
        },
        "fpr_interval": _interval(verdict.flagged[clean]),
        "right_changed": int(verdict.changed[clean][right].sum()),
        "right_changed_interval": _interval(verdict.changed[clean][right]),
        "signals": dict(Counter(filter(None, verdict.signal)).most_common()),
    }


def _interval(hits: Tensor) -> list[float]:
    """Clopper and Pearson's, at 95%, in percent."""
    return [100 * end for end in binomtest(int(hits.sum()), len(hits)).proportion_ci()] if len(hits) else [0, 100]
