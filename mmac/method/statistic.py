"""MMDF's margin-change statistic (Eq. 4)."""

from torch import Tensor

from mmac.method.maxima import margin


def statistic(original: Tensor, bounded: Tensor) -> Tensor:
    """Eq. 4: how much the bounds lower the margin of the class that the original network chose."""
    chosen = original.argmax(1)
    return margin(original, chosen) - margin(bounded, chosen)
