"""Choosing the bounds that satisfy π, among those that were learned."""

import math
from typing import NamedTuple

from torch import Tensor

from mmac.method.algorithm import CURVES, Progress, learn_bounds
from mmac.method.bounds import Bounds, Clip, unpack
from mmac.method.config import BoundsConfig
from mmac.method.suspect import Suspect

WIDENINGS = (1.25, 1.5, 2, 3, 5)  # of the last iterate, if they all do: few images give bounds too tight for others
# If those fail too, the guard lifts each bound to this quantile of its site's. No factor opens a channel that the few
# images left silent, and a model with many classes has many such.
LIFTS = (0.5, 0.9, 1)
# Images that one candidate lost are tried first on the next, which they often rule out. There are at most this many
# times the losses that π allows.
HARD_IMAGES = 3


class SelectedBounds(NamedTuple):
    """The bounds that a guard gets.

    Attributes:
        bounds: Those of each site.
        kept: The share of the right answers that stay so, to which π applies.
        step: Of the iterate that they come from.
        widened: The factor on that iterate.
        logits: Under the bounds, on the images that chose them.
        history: The optimisation's curves, by name.
    """

    bounds: list[Bounds]
    kept: float
    step: int
    widened: float
    logits: Tensor
    history: dict[str, list[float]]


def select_learned_bounds(
    learning: Suspect, choosing: Suspect, config: BoundsConfig, progress: Progress | None
) -> SelectedBounds:
    """Learn bounds on some images, and take the latest that satisfy π on others."""
    return _select(*learn_bounds(learning, config, progress), choosing, config)


def select_range_bounds(learning: Suspect, choosing: Suspect, config: BoundsConfig) -> SelectedBounds:
    """Each channel's range on some images, widened until it satisfies π on others."""
    start = learning.start(config.but(init="quantile", init_quantile=1))
    return _select({0: start}, {name: [] for name in CURVES}, choosing, config)


def _select(
    iterates: dict[int, Tensor], history: dict[str, list[float]], choosing: Suspect, config: BoundsConfig
) -> SelectedBounds:
    """The first candidate that satisfies π, or else the one that keeps most."""
    network, correct, last = choosing.network, choosing.correct(), max(iterates)
    candidates = [(step, 1.0, 0.0) for step in reversed(iterates)] + [(last, factor, 0) for factor in WIDENINGS]
    candidates += [(last, 2, lift) for lift in LIFTS if config.method == "guard"]
    right = int(correct.sum())
    most = math.ceil(HARD_IMAGES * (1 + (1 - config.pi) * right))

    def bounds_of(step: int, factor: float, lift: float) -> list[Bounds]:
        bounds = unpack(network.sites, iterates[step] * factor)
        return [_lifted(site, lift) for site in bounds] if lift else bounds

    def tried(step: int, factor: float, lift: float) -> SelectedBounds:
        logits = network.logits(choosing.images, Clip(bounds := bounds_of(step, factor, lift)))
        kept = int((logits.argmax(1) == choosing.labels)[correct].sum()) / right
        return SelectedBounds(bounds, kept, step, factor, logits, history)

    ceilings, failed, hard = [], dict[int, SelectedBounds](), choosing.labels.new_empty(0)
    for i, candidate in enumerate(candidates):
        answers = network.logits(choosing.images[hard], Clip(bounds_of(*candidate))).argmax(1)
        ceilings.append((right - int((answers != choosing.labels[hard]).sum())) / right)
        if ceilings[i] >= config.pi:
            if (chosen := tried(*candidate)).kept >= config.pi:
                return chosen
            failed[i] = chosen
            hard = (correct & (chosen.logits.argmax(1) != choosing.labels)).nonzero()[:most, 0]
    floor = max(chosen.kept for chosen in failed.values())
    rivals = (failed.get(i) or tried(*each) for i, each in enumerate(candidates) if i in failed or ceilings[i] >= floor)
    return max(rivals, key=lambda chosen: chosen.kept)


def _lifted(bounds: Bounds, quantile: float) -> Bounds:
    upper, lower = bounds
    return Bounds(
        upper.clamp(min=float(upper.cpu().quantile(quantile))),
        None if lower is None else lower.clamp(max=float(lower.cpu().quantile(1 - quantile))),
    )
