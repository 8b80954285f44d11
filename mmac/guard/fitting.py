"""Choosing among the learned bounds, and calibrating the paper's MMDF on them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmac.guard.calibration import Calibration, Verdict
from mmac.guard.detector import Detector
from mmac.guard.guard import Guard
from mmac.guard.record import Record, Summary
from mmac.method.algorithm import CURVES, Progress, learn_bounds
from mmac.method.bounds import Bounds, Clip, unpack
from mmac.method.config import RepairConfig
from mmac.method.statistic import statistic
from mmac.method.suspect import Suspect

WIDENINGS = (1.25, 1.5, 2, 3, 5)  # of the last iterate, if they all do: few images give bounds too tight for others
# If those fail too, the guard lifts each bound to this quantile of its site's. No factor opens a channel that the few
# images left silent, and a model with many classes has many such.
LIFTS = (0.5, 0.9, 1)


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
    network, correct, last = choosing.network, choosing.correct(), max(iterates)
    candidates = [(step, 1.0, 0.0) for step in reversed(iterates)] + [(last, factor, 0) for factor in WIDENINGS]
    candidates += [(last, 2, lift) for lift in LIFTS if config.method == "guard"]
    tried = []
    for step, factor, lift in candidates:
        bounds = unpack(network.sites, iterates[step] * factor)
        bounds = [_lifted(site, lift) for site in bounds] if lift else bounds
        logits = network.logits(choosing.images, Clip(bounds))
        kept = int((logits.argmax(1) == choosing.labels)[correct].sum()) / int(correct.sum())
        tried.append(Chosen(bounds, kept, step, factor, logits, history))
        if kept >= config.pi:
            break
    return max(tried, key=lambda chosen: chosen.kept)


def _lifted(bounds: Bounds, quantile: float) -> Bounds:
    upper, lower = bounds
    return Bounds(
        upper.clamp(min=float(upper.cpu().quantile(quantile))),
        None if lower is None else lower.clamp(max=float(lower.cpu().quantile(1 - quantile))),
    )


def fit_mmdf(suspect: Suspect, config: RepairConfig, progress: Progress | None) -> Guard:
    """Bounds that satisfy π on the whole clean set, with Eq. 4 as the only signal."""
    chosen = bounds_for(suspect, suspect, config, progress)
    original, (fitting, calibrating) = suspect.clean_logits(suspect.network), suspect.split(config)
    detector = Detector(statistic(original, chosen.logits)[calibrating], config)
    verdict = detector(original, chosen.logits)
    record = recorded(suspect, config, chosen, detector, verdict, calibrating, fitting_images=len(fitting))
    return Guard(suspect.network, chosen.bounds, detector, record)


def recorded(
    suspect: Suspect,
    config: RepairConfig,
    chosen: Chosen,
    calibration: Calibration,
    verdict: Verdict,
    calibrating: Tensor,
    **more: Any,
) -> Record:
    """The record of a repair. `chosen.logits` and `verdict` are on the whole clean set."""
    network, disagreeing = suspect.network, verdict.flagged & (verdict.score <= calibration.threshold)
    rate = calibration.rate + percent(disagreeing[calibrating]) / 100
    summary = {
        "images": len(suspect.labels),
        "calibration_images": len(calibrating),
        "accuracy_before": percent(suspect.correct()),
        "accuracy_bounded": percent(chosen.logits.argmax(1) == suspect.labels),
        "accuracy_guarded": percent(verdict.label == suspect.labels),
        "accuracy_kept": chosen.kept,
        "pi_satisfied": chosen.kept >= config.pi,
        "step": chosen.step,
        "widened": chosen.widened,
        "threshold": float(calibration.threshold),
        "false_positive_rate": rate,
        "theta_held": config.threshold == "conformal" and rate <= config.theta + 1e-12,
        "uncovered": absent(suspect.labels, network.classes).nonzero()[:, 0].tolist(),
    }
    return Record(
        config=config,
        summary=Summary(**summary | more),
        history=chosen.history,
        shape=network.shape,
        sites=[site.name for site in network.sites],
        fingerprint=suspect.fingerprint,
    )


def absent(labels: Tensor, classes: int) -> Tensor:
    """A flag, on the CPU, for each class that has no image."""
    return torch.bincount(labels.cpu(), minlength=classes) == 0


def percent(hits: Tensor) -> float:
    """The share of true values."""
    return 100 * int(hits.sum()) / len(hits)
