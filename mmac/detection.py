"""MMDF: the margin-change statistic (Eq. 4), its null distribution, and the decision."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mmac.config import RepairConfig
from mmac.maxima import margin

REJECTED = -1


class Verdict(NamedTuple):
    """MMDF's answer for each image."""

    label: Tensor  # the original network's class; if flagged, the corrected class, or -1 for a rejection
    flagged: Tensor
    score: Tensor  # the statistic S
    p_value: Tensor


def statistic(original: Tensor, bounded: Tensor) -> Tensor:
    """Eq. 4: how much the bounds lower the margin of the class that the original network chose."""
    chosen = original.argmax(1)
    return margin(original, chosen) - margin(bounded, chosen)


class Detector(nn.Module):
    """Turns both networks' logits into a verdict, given the statistics of clean images.

    `rate` is the false-positive rate that the threshold is set for. The conformal threshold is the k-th
    largest of n scores, which a new clean image exceeds with probability at most k / (n + 1). With too
    few images for θ, k is 1 and `rate` is above θ. The Gaussian threshold only assumes its rate.
    """

    scores: Tensor
    threshold: Tensor

    def __init__(self, scores: Tensor, config: RepairConfig) -> None:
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

    def forward(self, original: Tensor, bounded: Tensor) -> Verdict:
        chosen, score = original.argmax(1), statistic(original, bounded)
        flagged = score > self.threshold
        if self.config.flag_disagreement:
            flagged = flagged | (bounded.argmax(1) != chosen)
        if self.config.on_flag == "reject":
            other = torch.full_like(chosen, REJECTED)
        else:
            excluded = chosen[:, None] == torch.arange(bounded.shape[1], device=bounded.device)
            other = bounded.masked_fill(excluded, -torch.inf).argmax(1)
        return Verdict(torch.where(flagged, other, chosen), flagged, score, self.p_value(score))
