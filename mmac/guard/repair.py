"""From a model and clean images to a guard."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from mmac.core.errors import MMACWarning
from mmac.core.hardware import CPU, exact, without_autocast
from mmac.guard.config import RepairConfig
from mmac.guard.fit.guard import fit_guard
from mmac.guard.fit.mmdf import fit_mmdf
from mmac.guard.fit.select_bounds import WIDENINGS as WIDENINGS
from mmac.guard.guard import Guard
from mmac.guard.inputs.validate import ValidatedInput, configured, validate_input
from mmac.method.algorithm import Progress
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
    for text in unused_warning(options):
        warnings.warn(text, MMACWarning, stacklevel=2)
    with torch.inference_mode(False), without_autocast(CPU), without_autocast(torch.device("cuda")):
        guard = guard_for(validate_input(model, images, labels, options.device), options, progress)
    for caveat in guard.record.caveats()[len(guard.record.misreads) :]:  # those were warned of before the work
        warnings.warn(caveat, MMACWarning, stacklevel=2)
    return guard


def unused_warning(config: RepairConfig) -> list[str]:
    """A sentence that names the options which were set and do nothing, if there are any."""
    unused = config.unused_options()
    chosen = "method=mmdf" if config.method == "mmdf" else "the rule that watch, doubt and doubt_margin choose"
    return [f"These options do nothing under {chosen}: {', '.join(unused)}. Leave them out."] if unused else []


def guard_for(intake: ValidatedInput, config: RepairConfig, progress: Progress | None = None) -> Guard:
    """`fit`, with a record of how the model and its images were read."""
    guard = fit(intake.suspect, config, progress)
    summary = guard.summary.but(labelled=intake.labelled)
    guard.record = guard.record.but(summary=summary, output=intake.output, misreads=intake.misreads)
    return guard


def fit(suspect: Suspect, config: RepairConfig, progress: Progress | None = None) -> Guard:
    """Build the guard of `config.method`."""
    with exact(suspect.network.device):
        return (fit_guard if config.method == "guard" else fit_mmdf)(suspect, config, progress)
