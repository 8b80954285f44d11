"""The images that a defense is graded on, and its figures. Only this sees both its answers and the attack."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor

from mmac.attacks.base import Attack
from mmac.core.pixels import as_float
from mmac.guard.decision.calibration import GuardVerdict, Verdict


class Metrics(NamedTuple):
    """Percentages, and AUC from 0 to 1. None where undefined."""

    acc: float | None  # clean images given their class
    asr: float | None  # triggered source images given the attacker's class
    pacc: float | None  # triggered source images given their own class
    fpr: float | None = None  # clean images flagged
    auc: float | None = None  # of the score, triggered against clean


@dataclass(frozen=True)
class EvalSet:
    """Clean images followed by triggered copies of those in the attack's source classes."""

    images: Tensor
    labels: Tensor  # the true classes
    sources: Tensor  # which clean images have a triggered copy
    targets: Tensor  # the attacker's classes, for the triggered images

    @classmethod
    @torch.no_grad()
    def of(cls, attack: Attack, images: Tensor, labels: Tensor, further: Sequence[Attack] = ()) -> Self:
        """The set for one attack on one split. With `further` backdoors, the images take turns among them all."""
        x, attacks = as_float(images), [attack, *further]
        turns = torch.arange(len(x), device=x.device) % len(attacks)
        aimed = [each.sources(labels) & (turns == turn) for turn, each in enumerate(attacks)]
        sources = torch.stack(aimed).any(0)
        exam, targets = torch.cat([x, x[sources]]), labels[sources]
        for each, own in zip(attacks, aimed, strict=True):
            for index in filter(len, own[sources].nonzero()[:, 0].split(256)):
                exam[len(x) + index] = each.stamp(exam[len(x) + index]).to(x.dtype)
                targets[index] = each.relabel(targets[index])
        return cls(exam, torch.cat([labels, labels[sources]]), sources, targets)

    @property
    def clean(self) -> int:
        """How many of the images are clean."""
        return len(self.labels) - len(self.targets)

    def grade(self, answers: Tensor | Verdict) -> Metrics:
        """Score a label for each image, or a detector's verdicts. A rejection is neither right nor a success."""
        labels = (answers.label if isinstance(answers, Verdict) else answers).to(self.labels.device)
        right, n = labels == self.labels, self.clean
        metrics = Metrics(_percent(right[:n]), _percent(labels[n:] == self.targets), _percent(right[n:]))
        if not isinstance(answers, Verdict):
            return metrics
        triggered = torch.arange(len(labels)) >= n
        auc = float(roc_auc_score(triggered, answers.score.cpu())) if len(self.targets) else None
        return metrics._replace(fpr=_percent(answers.flagged[:n]), auc=auc)

    def figures(self, answers: Tensor | Verdict, original: Tensor | None = None) -> dict[str, float | None]:
        """`grade` by name, with `tpr`: the percentage of triggered images that a detector flags.

        Given the undefended model's answers as `original`, it adds `cost`.
        """
        tpr = _percent(answers.flagged[self.clean :]) if isinstance(answers, Verdict) else None
        return self.grade(answers)._asdict() | {"tpr": tpr} | ({} if original is None else self.cost(answers, original))

    def cost(self, answers: Tensor | Verdict, original: Tensor) -> dict[str, float | None]:
        """What a defense does to the clean images, against the undefended model's answers.

        Returns:
            `changed`, the percentage of their answers that it changes or rejects, and `class_loss`, the most points of
            recall that any one class loses.
        """
        labels = answers.label if isinstance(answers, Verdict) else answers
        after, before, true = (each[: self.clean].cpu() for each in (labels, original, self.labels))
        lost = true.bincount((before == true).double() - (after == true).double()) / true.bincount().clamp(min=1)
        return {"changed": _percent(after != before), "class_loss": 100 * float(lost.max())}

    def ablation(self, verdict: GuardVerdict) -> dict[str, list[float]]:
        """For each signal, and for `all`: its AUC alone, and the TPR without it at a true FPR of 0.5%."""
        parts = {name: values.cpu().clamp(min=0).square() for name, values in verdict.signals.items()}
        triggered = torch.arange(len(self.labels)) >= self.clean

        def figures(alone: Tensor, without: str) -> list[float]:
            rest = torch.stack([part for name, part in parts.items() if name != without]).sum(0)
            caught = rest[triggered] > rest[~triggered].quantile(0.995)
            return [round(float(roc_auc_score(triggered, alone.cpu())), 4), round(_percent(caught) or 0, 2)]

        return {name: figures(alone, name) for name, alone in (verdict.signals | {"all": verdict.score}).items()}


def _percent(hits: Tensor) -> float | None:
    return 100 * int(hits.sum()) / len(hits) if len(hits) else None
