"""The paper's MMDF, and the record of any repair."""

import torch
from torch import Tensor

from mmac.guard.config import RepairConfig
from mmac.guard.fit.calibrate import calibrate_mmdf
from mmac.guard.fit.select_bounds import SelectedBounds, select_learned_bounds
from mmac.guard.guard import Guard, image_hashes
from mmac.guard.record import CalibrationSummary, FitSummary, Record, Summary
from mmac.method.algorithm import Progress
from mmac.method.suspect import Suspect


def fit_mmdf(suspect: Suspect, config: RepairConfig, progress: Progress | None) -> Guard:
    """Learn bounds that satisfy π on the whole clean set, and set a threshold on Eq. 4."""
    selected, (fitting, calibrating) = select_learned_bounds(suspect, suspect, config, progress), suspect.split(config)
    detector, calibration = calibrate_mmdf(suspect, selected.logits, calibrating, config)
    uncovered = absent(suspect.labels, suspect.network.classes).nonzero()[:, 0].tolist()
    fit = bounds_summary(selected, config.pi, len(fitting)).but(uncovered=uncovered)
    record = make_record(suspect, config, selected, fit, calibration)
    return Guard(suspect.network, selected.bounds, detector, record, learned_from=image_hashes(suspect.images[fitting]))


def bounds_summary(selected: SelectedBounds, pi: float, images: int) -> FitSummary:
    """What a record says of bounds that were learned from so many images."""
    return FitSummary(
        fitting_images=images,
        accuracy_kept=selected.kept,
        pi_satisfied=selected.kept >= pi,
        step=selected.step,
        widened=selected.widened,
    )


def make_record(
    suspect: Suspect, config: RepairConfig, selected: SelectedBounds, fit: FitSummary, calibration: CalibrationSummary
) -> Record:
    """The content of guard.json."""
    return Record(
        config=config,
        summary=Summary(**dict(fit), **dict(calibration)),
        history=selected.history,
        shape=suspect.network.shape,
        sites=[site.name for site in suspect.network.sites],
        fingerprint=suspect.fingerprint,
    )


def absent(labels: Tensor, classes: int) -> Tensor:
    """A flag, on the CPU, for each class that has no image."""
    return torch.bincount(labels.cpu(), minlength=classes) == 0
