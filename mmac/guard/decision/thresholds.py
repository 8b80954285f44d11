"""Thresholds from the scores of clean images: the conformal one, which is a promise, and a steadier estimate."""

import math

from torch import Tensor

TAINTED = 0.04  # the share of the scores that may be of triggered images: 2% of a clean set, were they to fall unevenly
FEWEST = 8  # scores from which a tail can be estimated


def conformal_rank(count: int, rate: float) -> int:
    """The largest k for which k / (count + 1) is at most `rate`; 1 if there is none."""
    return max(math.floor(rate * (count + 1) + 1e-9), 1)


def conformal_threshold(scores: Tensor, rank: int) -> float:
    """The k-th largest of n scores, which a new score like them exceeds with probability at most k / (n + 1).

    That holds for any distribution (Vovk, Gammerman and Shafer, 2005). With no scores it is −∞.
    """
    return float(scores.topk(min(rank, len(scores))).values[-1]) if len(scores) else -math.inf


def tail_threshold(scores: Tensor, rate: float) -> float:
    """An estimate of the score that a share `rate` exceeds; −∞ for fewer than eight scores.

    The m scores of the top quarter are taken to exceed the next, u, by an exponential amount of mean β. The estimate is
    u + β · log(m / (n · rate)). The highest 4% are censored, so that a few triggered images can't move it.
    """
    if len(scores) < FEWEST:
        return -math.inf
    count, censored = len(scores) // 4, math.floor(TAINTED * len(scores))
    top = scores.topk(count + 1).values
    mean_excess = float((top.clamp(max=top[censored]) - top[-1]).sum()) / (count - censored)
    return float(top[-1]) + mean_excess * math.log(count / (len(scores) * rate))
