"""Each channel's mean activation, in the last third of the network. A trigger that covers the image moves them."""

from torch import Tensor

from mmac.guard.signals import gaussian
from mmac.guard.signals.seen import Kept, Seen


def learn(seen: Seen) -> Kept:
    """A Gaussian for each late site."""
    return gaussian.learn(_late(seen), seen.classes, seen.logits.shape[1])


def score(seen: Seen, kept: Kept) -> Tensor:
    """The mean over those sites of the log distance from the predicted class."""
    return gaussian.distances(_late(seen), seen.classes, kept).mean(1)


def _late(seen: Seen) -> list[Tensor]:
    return seen.means[2 * len(seen.means) // 3 :]
