"""How λ, the weight of the margin term, moves.

A schedule takes the configuration, the number of steps done, λ, and the clean accuracy since its last
update, and returns the next λ. Both are tensors, so that a GPU is never waited for.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

Options = Any  # a BoundsConfig, which imports this module for the schedules' names


def adaptive(config: Options, done: int, weight: Tensor, accuracy: Tensor) -> Tensor:
    """Algorithm 1: multiply by α while accuracy holds π, and divide by it otherwise."""
    if done % config.lambda_every or done <= config.lambda_warmup:
        return weight
    return (weight * config.alpha).where(accuracy >= config.pi, weight / config.alpha)


def constant(config: Options, done: int, weight: Tensor, accuracy: Tensor) -> Tensor:
    """Stay at `lambda_init`."""
    return weight


def linear(config: Options, done: int, weight: Tensor, accuracy: Tensor) -> Tensor:
    """Go from `lambda_init` at the first step to `lambda_final` at the last, in a line."""
    return _between(config, weight, done / max(config.steps - 1, 1))


def cosine(config: Options, done: int, weight: Tensor, accuracy: Tensor) -> Tensor:
    """Go from `lambda_init` to `lambda_final` along half a cosine."""
    return _between(config, weight, (1 - math.cos(math.pi * done / max(config.steps - 1, 1))) / 2)


def _between(config: Options, weight: Tensor, share: float) -> Tensor:
    return weight.new_full((), config.lambda_init + share * (config.lambda_final - config.lambda_init))


SCHEDULES: dict[str, Callable[[Options, int, Tensor, Tensor], Tensor]] = {
    "adaptive": adaptive,
    "constant": constant,
    "linear": linear,
    "cosine": cosine,
}
