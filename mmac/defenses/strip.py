"""STRIP (Gao et al., 2019): a trigger still decides the class under another image."""

from collections.abc import Callable
from typing import ClassVar, Self

import torch
from pydantic import Field
from torch import Tensor

from mmac.core.seeding import stream
from mmac.defenses.base import InputDetector, Scores, Space
from mmac.defenses.case import Case


class STRIP(InputDetector):
    """Adds clean images to the input. The lower the mean entropy of the answers, the higher the score.

    The default has 16 overlays, where its authors have 100.
    """

    space: ClassVar[Space] = {"opacity": {"uniform": [0.3, 1.0]}, "theta": {"log_uniform": [0.004, 0.02]}}

    overlays: int = Field(16, ge=1)
    opacity: float = Field(1, gt=0)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """backdoor-toolbox's recipe."""
        return cls(overlays=100, theta=0.1).but(**changes)

    def scorer(self, case: Case) -> Callable[[Tensor], Scores]:
        drawn = torch.randperm(len(case.labels), generator=stream("strip", case.seed))[: self.overlays]
        overlays = self.opacity * case.images[drawn]

        def scores(x: Tensor) -> Scores:
            entropies = [
                torch.special.entr(case.logits((x + other).clamp(0, 1)).softmax(1)).sum(1) for other in overlays
            ]
            return Scores(-torch.stack(entropies).mean(0))

        return scores
