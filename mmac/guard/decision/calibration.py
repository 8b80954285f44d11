"""The one calibration: any detector's threshold, p-values and verdicts, from the scores of clean images."""

import math
from statistics import NormalDist
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from mmac.guard.decision.thresholds import conformal_rank, conformal_threshold
from mmac.method.config import CalibrationConfig

REJECTED = -1


class Verdict(NamedTuple):
    """A detector's answer for each image.

    Attributes:
        label: The class to act on, or −1 for a rejection.
        flagged: Whether the score is above the threshold that θ sets.
        score: Higher for a triggered image. For MMDF, it is the statistic S.
        p_value: The chance that a clean image scores at least as much.
    """

    label: Tensor
    flagged: Tensor
    score: Tensor
    p_value: Tensor


class GuardVerdict(Verdict):
    """What `Guard.predict` returns. It unpacks as the same four tensors, and has more as attributes.

    Attributes:
        original: The unguarded model's answers.
        signals: Each signal's value, by name.
    """

    original: Tensor
    signals: dict[str, Tensor]

    @classmethod
    def of(
        cls, verdict: Verdict, signals: dict[str, Tensor], device: torch.device, original: Tensor | None = None
    ) -> Self:
        """A verdict with its signals and the model's own answers, on a device."""
        made = cls(*(field.to(device) for field in verdict))
        made.signals = {name: values.to(device) for name, values in signals.items()}
        made.original = made.label if original is None else original.to(device)
        return made

    @property
    def changed(self) -> Tensor:
        """For each image, whether the guard changed or rejected the model's answer."""
        return self.label != self.original

    @property
    def signal(self) -> list[str | None]:
        """For each flagged image, the signal that was highest; None for the others."""
        names, highest = list(self.signals), torch.stack(list(self.signals.values())).argmax(0)
        return [names[i] if flag else None for i, flag in zip(highest.tolist(), self.flagged.tolist(), strict=True)]


def fail_closed(verdict: Verdict, valid: Tensor | None = None) -> Verdict:
    """Flag and reject each image that is not `valid`, or whose score is not a finite number."""
    finite = verdict.score.abs() < torch.inf
    sound = finite if valid is None else finite & valid
    label, flagged, score, p_value = verdict
    return Verdict(
        label.where(sound, REJECTED), flagged | ~sound, score.where(sound, torch.inf), p_value.where(sound, 0)
    )


class Calibration(nn.Module):
    """A threshold on a score that is higher for triggered images, set from the scores of clean ones.

    `rate` is the false-positive rate that the threshold is set for. The conformal threshold is the k-th
    largest of n scores, which a new clean image exceeds with probability at most k / (n + 1). With too
    few images for θ, k is 1 and `rate` is above θ. The Gaussian threshold only assumes its rate.
    """

    scores: Tensor
    threshold: Tensor

    def __init__(self, scores: Tensor, config: CalibrationConfig) -> None:
        super().__init__()
        self.config = config
        scores = scores.sort(descending=True).values
        self.mean, self.deviation = float(scores.mean()), max(float(scores.std(correction=0)), 1e-12)
        if config.threshold == "conformal":
            rank = conformal_rank(len(scores), config.theta)
            threshold, self.rate = conformal_threshold(scores, rank), rank / (len(scores) + 1)
        else:
            threshold, self.rate = (NormalDist(self.mean, self.deviation).inv_cdf(1 - config.theta), config.theta)
        self.register_buffer("scores", scores)
        self.register_buffer("threshold", scores.new_tensor(threshold))

    def p_value(self, score: Tensor) -> Tensor:
        """The chance that a clean image scores at least this much."""
        if self.config.threshold == "gaussian":
            return torch.erfc((score - self.mean) / (self.deviation * math.sqrt(2))) / 2
        return (1 + (self.scores >= score[:, None]).float().sum(1)) / (len(self.scores) + 1)

    def verdict(self, label: Tensor, score: Tensor, corrected: Tensor | None, also: Tensor | None = None) -> Verdict:
        """Flag what passes the threshold, or is marked in `also`. Without a corrected label, a flag rejects."""
        flagged = score > self.threshold
        flagged = flagged if also is None else flagged | also
        corrected = torch.full_like(label, REJECTED) if corrected is None else corrected
        return self.answer(label, torch.where(flagged, corrected, label), flagged, score)

    def answer(self, original: Tensor, label: Tensor, flagged: Tensor, score: Tensor) -> Verdict:
        """A verdict with its p-values. Under `on_flag: reject`, every flagged or changed answer is rejected."""
        if self.config.on_flag == "reject":
            label = label.masked_fill(flagged | (label != original), REJECTED)
        return Verdict(label, flagged, score, self.p_value(score))
