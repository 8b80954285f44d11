"""The paper's Eq. 4: how much the bounds lower the margin. It costs a third pass through the network."""

from torch import Tensor

from mmac.guard.signals.seen import Kept, Seen
from mmac.method.statistic import statistic


def learn(seen: Seen) -> Kept:
    """Nothing: the bounds are learned already."""
    return {}


def score(seen: Seen, kept: Kept) -> Tensor:
    """The original margin less the bounded one."""
    assert seen.bounded is not None
    return statistic(seen.logits, seen.bounded)
