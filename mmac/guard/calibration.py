"""The one calibration: any detector's threshold, p-values and verdicts, from the scores of clean images."""

import math
from statistics import NormalDist
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from mmac.method.config import CalibrationConfig

REJECTED = -1


class Verdict(NamedTuple):
    """A detector's answer for each image."""

    label: Tensor  # the class to act on; if flagged, never the original network's, and -1 for a rejection
    flagged: Tensor
    score: Tensor  # higher for a triggered image; for MMDF, the statistic S
    p_value: Tensor


class Reasoned(Verdict):
    """A guard's verdict. It is the same four tensors, and also says why."""

    signals: dict[str, Tensor]  # each signal's part in the score

    @classmethod
    def of(cls, verdict: Verdict, signals: dict[str, Tensor], device: torch.device) -> Self:
        """A verdict with its signals, on a device."""
        reasoned = cls(*(field.to(device) for field in verdict))
        reasoned.signals = {name: values.to(device) for name, values in signals.items()}
        return reasoned

    @property
    def signal(self) -> list[str | None]:
        """For each flagged image, the signal that was highest; None for the others."""
        names, highest = list(self.signals), torch.stack(list(self.signals.values())).argmax(0)
        return [names[i] if flag else None for i, flag in zip(highest.tolist(), self.flagged.tolist(), strict=True)]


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
            rank = max(math.floor(config.theta * (len(scores) + 1) + 1e-9), 1)
            threshold, self.rate = float(scores[min(rank, len(scores)) - 1]), rank / (len(scores) + 1)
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
        if corrected is None or self.config.on_flag == "reject":
            corrected = torch.full_like(label, REJECTED)
        return Verdict(torch.where(flagged, corrected, label), flagged, score, self.p_value(score))
