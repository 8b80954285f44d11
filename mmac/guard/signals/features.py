"""What the last layer reads. A trigger reaches its class by another way than that class's own images do."""

from torch import Tensor

from mmac.guard.signals import gaussian
from mmac.guard.signals.seen import Kept, Seen


def learn(seen: Seen) -> Kept:
    """One Gaussian."""
    return gaussian.learn([seen.features], seen.classes, seen.logits.shape[1])


def score(seen: Seen, kept: Kept) -> Tensor:
    """The log distance from the predicted class."""
    return gaussian.distances([seen.features], seen.classes, kept)[:, 0]
