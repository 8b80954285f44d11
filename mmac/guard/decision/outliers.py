"""Finding triggered images among the clean ones, which would otherwise raise the thresholds above every trigger."""

import torch
from scipy.special import bdtrc
from torch import Tensor

from mmac.guard.decision.rule import Outliers
from mmac.guard.decision.thresholds import FEWEST, TAINTED, tail_threshold

FENCE = 0.001  # the share of clean images that the estimated tail puts beyond the fence
GATHERED = 0.01  # the p-value at which outliers are too many in one class to be there by chance


def find_outliers(scores: Tensor, classes: Tensor, calibrating: Tensor, suspected: Tensor) -> Outliers:
    """Name the images beyond the fence, and exclude those that a backdoor explains.

    A rare kind of clean image is an outlier too, and excluding it would break the promised rates. So outliers are
    excluded only in a class that the probes suspect, or in which more of them gather than a binomial test allows.

    Args:
        scores: How unusual each of the clean images is.
        classes: The model's answers for them.
        calibrating: Indices of those that set the thresholds.
        suspected: For each class, whether it is a suspected target.
    """
    scores, classes, reference = scores.cpu(), classes.cpu(), scores[calibrating].cpu()
    fence = tail_threshold(reference, FENCE) if len(reference) >= FEWEST else torch.inf
    far = scores > fence
    counts, shares = (classes[each].bincount(minlength=len(suspected)) for each in (far, slice(None)))
    chance = (
        torch.tensor(bdtrc(counts.numpy() - 1, int(far.sum()), shares.numpy() / len(classes))) * shares.count_nonzero()
    )
    targeted = (counts > 0) & (suspected.cpu() | (chance <= GATHERED))
    # Once a class is known to hold triggered images, its others near the top are likely to be more of them.
    excluded = targeted[classes] & (scores > tail_threshold(reference, TAINTED / 8))
    return Outliers((far | excluded).to(calibrating.device), excluded.to(calibrating.device))
