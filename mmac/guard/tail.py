"""The upper tail of clean scores, read so that a few images which are not clean can't move it."""

import math

import torch
from torch import Tensor

from mmac.guard.calibration import Calibration
from mmac.method.config import CalibrationConfig

TAINTED = 0.04  # the most of the scores that are set aside: 2% of a clean set, were they to fall unevenly
STRAYS = 0.02  # clean images that are expected beyond the fence, in a whole set
SHAPE = 1.5  # of the Weibull tail: between an exponential's 1 and a Gaussian's 2, as clean scores are
FEWEST = 20  # scores from which a tail can be read


def level(scores: Tensor, expected: float) -> float:
    """The score that `expected` of these would pass, by a tail fitted to their top quarter. The highest go unread."""
    if len(scores) < FEWEST:
        return math.inf
    ordered = scores.clamp(min=0).sort(descending=True).values ** SHAPE
    upper, lower = math.ceil(TAINTED * len(scores)) + 1, len(scores) // 4 + 1
    slope = float(ordered[upper - 1] - ordered[lower - 1]) / math.log(lower / upper)
    return (float(ordered[upper - 1]) + slope * max(math.log(upper / expected), 0)) ** (1 / SHAPE)


def suspects(scores: Tensor, classes: Tensor, calibrating: Tensor, floor: float = 0) -> Tensor:
    """Which images are too far out to be clean, given the indices of those whose scores are to set the threshold.

    They lie beyond the fence. If two of those have one class, that may be a backdoor's target, and its other images
    in the top of the tail are suspects too. None scores `floor` or less.
    """
    beyond = scores > level(scores[calibrating], STRAYS)
    repeated = (classes[:, None] == classes[beyond]).sum(1) > 1
    found = beyond | (repeated & (scores > level(scores[calibrating], TAINTED * len(calibrating) / 2)))
    # Were there more, they would be a part of the data, and leaving them out would raise the false-positive rate.
    most = math.ceil(TAINTED * len(calibrating))
    ordered = scores[calibrating][found[calibrating]].sort(descending=True).values
    return found & (scores > max(floor, float(ordered[most]) if len(ordered) > most else 0))


class SteadyCalibration(Calibration):
    """The conformal threshold, raised to the fitted tail's where the highest scores happen to be low.

    That keeps the conformal promise, and makes one guard's rate scatter less above it.
    """

    def __init__(self, scores: Tensor, config: CalibrationConfig) -> None:
        super().__init__(scores, config)
        fitted = level(scores, self.rate * len(scores))
        if config.threshold == "conformal" and math.isfinite(fitted):
            self.threshold = torch.maximum(self.threshold, self.threshold.new_tensor(fitted))
