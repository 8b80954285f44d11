"""Choosing the bounds that satisfy π, among those that were learned."""

import math
from typing import NamedTuple

from torch import Tensor

from mmac.method.algorithm import CURVES, Progress, learn_bounds
from mmac.method.bounds import Bounds, Clip, unpack
from mmac.method.config import RepairConfig
from mmac.method.suspect import Suspect

WIDENINGS = (1.25, 1.5, 2, 3, 5)  # of the last iterate, if they all do: few images give bounds too tight for others
# If those fail too, the guard lifts each bound to this quantile of its site's. No factor opens a channel that the few
# images left silent, and a model with many classes has many such.
LIFTS = (0.5, 0.9, 1)
# Images that one candidate lost are tried first on the next, which they often rule out. There are at most this many
# times the losses that π allows.
WITNESSES = 3


class Chosen(NamedTuple):
    """The bounds that a guard gets."""

    bounds: list[Bounds]
    kept: float  # the share of the right answers that stay so
    step: int
    widened: float
    logits: Tensor  # on the images that chose them
    history: dict[str, list[float]]


def bounds_for(learning: Suspect, choosing: Suspect, config: RepairConfig, progress: Progress | None) -> Chosen:
    """Learn bounds on some images, and take the latest that satisfy π on others."""
    return _chosen(*learn_bounds(learning, config, progress), choosing, config)


def range_for(learning: Suspect, choosing: Suspect, config: RepairConfig) -> Chosen:
    """Each channel's range on some images, widened until it satisfies π on others."""
    start = learning.start(config.but(init="quantile", init_quantile=1))
    return _chosen({0: start}, {name: [] for name in CURVES}, choosing, config)


def _chosen(
    iterates: dict[int, Tensor], history: dict[str, list[float]], choosing: Suspect, config: RepairConfig
) -> Chosen:
    """The first candidate that satisfies π, or else the one that keeps most."""
    network, correct, last = choosing.network, choosing.correct(), max(iterates)
    candidates = [(step, 1.0, 0.0) for step in reversed(iterates)] + [(last, factor, 0) for factor in WIDENINGS]
    candidates += [(last, 2, lift) for lift in LIFTS if config.method == "guard"]
    right = int(correct.sum())
    most = math.ceil(WITNESSES * (1 + (1 - config.pi) * right))

    def bounds_of(step: int, factor: float, lift: float) -> list[Bounds]:
        bounds = unpack(network.sites, iterates[step] * factor)
        return [_lifted(site, lift) for site in bounds] if lift else bounds

    def tried(step: int, factor: float, lift: float) -> Chosen:
        logits = network.logits(choosing.images, Clip(bounds := bounds_of(step, factor, lift)))
        kept = int((logits.argmax(1) == choosing.labels)[correct].sum()) / right
        return Chosen(bounds, kept, step, factor, logits, history)

    ceilings, failed, witnesses = [], dict[int, Chosen](), choosing.labels.new_empty(0)
    for i, candidate in enumerate(candidates):
        answers = network.logits(choosing.images[witnesses], Clip(bounds_of(*candidate))).argmax(1)
        ceilings.append((right - int((answers != choosing.labels[witnesses]).sum())) / right)
        if ceilings[i] >= config.pi:
            if (chosen := tried(*candidate)).kept >= config.pi:
                return chosen
            failed[i] = chosen
            witnesses = (correct & (chosen.logits.argmax(1) != choosing.labels)).nonzero()[:most, 0]
    floor = max(chosen.kept for chosen in failed.values())
    rivals = (failed.get(i) or tried(*each) for i, each in enumerate(candidates) if i in failed or ceilings[i] >= floor)
    return max(rivals, key=lambda chosen: chosen.kept)


def _lifted(bounds: Bounds, quantile: float) -> Bounds:
    upper, lower = bounds
    return Bounds(
        upper.clamp(min=float(upper.cpu().quantile(quantile))),
        None if lower is None else lower.clamp(max=float(lower.cpu().quantile(1 - quantile))),
    )
