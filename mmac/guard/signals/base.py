"""What every signal is."""

from typing import ClassVar, Self

import torch
from torch import Tensor

from mmac.guard.fitted import Fitted
from mmac.guard.signals.activations import Activations


def robust_scale(scores: Tensor) -> Tensor:
    """A centre and a spread that outliers do not move: the median, and its gap to the 85th percentile."""
    median, upper = scores.cpu().quantile(torch.tensor([0.5, 0.85]))
    return torch.stack([median, (upper - median).clamp(min=1e-4)]).to(scores.device)


class Signal(Fitted):
    """One sign of a trigger. Calling it gives its `score` in spreads above the clean median.

    Attributes:
        standard: The median and the spread of clean images' scores.
        ceiling: The most spreads that it gives.
    """

    CEILING: ClassVar[float] = 1e6

    standard: Tensor
    ceiling: Tensor

    def fit(self, activations: Activations) -> Self:
        """Learn what clean images are like."""
        return self

    def score(self, activations: Activations) -> Tensor:
        """A value for each image, which is higher for a triggered one."""
        raise NotImplementedError

    def standardise(self, scores: Tensor) -> Self:
        """Set the unit, from the scores of clean images."""
        self.standard, self.ceiling = robust_scale(scores), scores.new_tensor(self.CEILING)
        return self

    def forward(self, activations: Activations) -> Tensor:
        return ((self.score(activations) - self.standard[0]) / self.standard[1]).minimum(self.ceiling)
