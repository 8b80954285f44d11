"""From a model and clean images to a guard."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from mmac.core.errors import MMACWarning
from mmac.core.hardware import exact
from mmac.guard.building import fit_guard
from mmac.guard.choosing import WIDENINGS as WIDENINGS
from mmac.guard.fitting import fit_mmdf
from mmac.guard.guard import Guard
from mmac.guard.intake import Intake, configured, take_in
from mmac.method.algorithm import Progress
from mmac.method.config import RepairConfig
from mmac.method.suspect import Suspect


def repair(
    model: nn.Module,
    images: Any,
    labels: Any = None,
    config: RepairConfig | Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Guard:
    """Guard a model that may be backdoored, from a few hundred clean images.

    Args:
        model: Any classifier that `torch.export` can trace, with its normalisation inside it. It is copied, and
            never changed.
        images: Float NCHW images in [0, 1]; bytes and NHWC are converted. Or a Dataset or DataLoader, whose samples
            are images, tuples or dicts.
        labels: Class indices, or one-hot rows. Without any, the model's own answers stand in.
        config: A `RepairConfig`, or a dict of its fields.
        progress: Called with the steps done and their total.

    Raises:
        MMACError: For unusable input, before any long work.

    Warns:
        MMACWarning: Of each promise that the guard does not keep, of suspect images, and of a model that seems to be
            misread. `guard.record.caveats()` says the same.
    """
    options: RepairConfig = configured(RepairConfig, config)
    with torch.inference_mode(False):
        guard = guard_for(take_in(model, images, labels, options.device), options, progress)
    for caveat in guard.record.caveats()[len(guard.record.misreads) :]:  # those were warned of before the work
        warnings.warn(caveat, MMACWarning, stacklevel=2)
    return guard


def guard_for(intake: Intake, config: RepairConfig, progress: Progress | None = None) -> Guard:
    """`fit`, with a record of how the model and its images were read."""
    guard = fit(intake.suspect, config, progress)
    summary = guard.summary.but(labelled=intake.labelled)
    guard.record = guard.record.but(summary=summary, output=intake.output, misreads=intake.misreads)
    return guard


def fit(suspect: Suspect, config: RepairConfig, progress: Progress | None = None) -> Guard:
    """Build the guard of `config.method`."""
    with exact(suspect.network.device):
        return (fit_guard if config.method == "guard" else fit_mmdf)(suspect, config, progress)
