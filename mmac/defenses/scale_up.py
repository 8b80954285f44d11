"""SCALE-UP (Guo et al., 2023): a trigger survives when all pixels are multiplied."""

from collections.abc import Callable
from typing import ClassVar, Self

import torch
from pydantic import Field
from torch import Tensor

from mmac.defenses.base import InputDetector, Scores, Space
from mmac.defenses.case import Case


class ScaleUp(InputDetector):
    """Scores the share of multipliers under which the model keeps its answer.

    That has few values. Where more than θ of the clean images have the highest, nothing is flagged.
    """

    title: ClassVar[str] = "SCALE-UP"
    space: ClassVar[Space] = {"step": {"uniform": [0.5, 6.0]}, "theta": {"log_uniform": [0.004, 0.02]}}

    count: int = Field(5, ge=1)
    step: float = Field(2, gt=0, description="the multipliers are 1 + step, 1 + 2·step, ...")

    @classmethod
    def published(cls, **changes: object) -> Self:
        """BackdoorBox's recipe, which is the default."""
        return cls().but(**changes)

    def scorer(self, case: Case) -> Callable[[Tensor], Scores]:
        def scores(x: Tensor) -> Scores:
            answers = [case.logits((x * (1 + self.step * n)).clamp(0, 1)).argmax(1) for n in range(1, self.count + 1)]
            return Scores((torch.stack(answers) == case.logits(x).argmax(1)).float().mean(0))

        return scores
