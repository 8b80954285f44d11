"""Eq. 4 against the repaired network, which has the bounds and has also learned to ignore distortions."""

from torch import Tensor

from mmac.guard.signals.seen import Kept, Seen
from mmac.method.maxima import margin


def learn(seen: Seen) -> Kept:
    """The share of a clean image's margin that the repaired network usually keeps."""
    original, repaired = _margins(seen)
    return {"share": (repaired.sum() / original.sum().clamp(min=1e-6)).clamp(0.3, 1)}


def score(seen: Seen, kept: Kept) -> Tensor:
    """How far the repaired margin falls short of that share of the original one."""
    original, repaired = _margins(seen)
    return kept["share"] * original - repaired


def _margins(seen: Seen) -> tuple[Tensor, Tensor]:
    assert seen.repaired is not None
    return margin(seen.logits, seen.classes), margin(seen.repaired, seen.classes)
