"""Each channel's highest activation, at every site. A patch makes unusual peaks, even where it moves no mean."""

from torch import Tensor

from mmac.guard.signals import gaussian
from mmac.guard.signals.seen import Kept, Seen


def learn(seen: Seen) -> Kept:
    """A Gaussian for each site."""
    return gaussian.learn(seen.peaks, seen.classes, seen.logits.shape[1])


def score(seen: Seen, kept: Kept) -> Tensor:
    """The mean over the sites of the log distance from the predicted class."""
    return gaussian.distances(seen.peaks, seen.classes, kept).mean(1)
