"""Calibrating the paper's MMDF on the chosen bounds, and the record of any repair."""

from typing import Any

import torch
from torch import Tensor

from mmac.guard.calibration import Calibration, Verdict
from mmac.guard.choosing import Chosen, bounds_for
from mmac.guard.detector import Detector
from mmac.guard.guard import Guard
from mmac.guard.record import Record, Summary
from mmac.method.algorithm import Progress
from mmac.method.config import RepairConfig
from mmac.method.statistic import statistic
from mmac.method.suspect import Suspect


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
