"""Setting a guard's thresholds again from new clean images, with no new repair."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import torch

from mmac.core.errors import MMACError, MMACWarning
from mmac.core.hardware import exact, without_autocast
from mmac.core.inputs import as_images, as_labels, check_accuracy
from mmac.core.samples import unpacked
from mmac.core.schema import canonical_keys
from mmac.guard.config import RECALIBRATED, RepairConfig
from mmac.guard.decision.mmdf import Detector
from mmac.guard.decision.rule import Rule
from mmac.guard.fit.calibrate import calibrate_mmdf, calibrate_rule
from mmac.guard.guard import Guard, image_hashes
from mmac.guard.inputs.validate import configured
from mmac.guard.repair import unused_warning
from mmac.method.suspect import Suspect


def calibrate(guard: Guard, images: Any, labels: Any = None, options: Mapping[str, Any] | None = None) -> Guard:
    """A guard with the same networks and signals, whose thresholds suit these clean images.

    Use it after a change of camera, to promise lower rates from more images, or to choose another budget.

    Args:
        guard: Which is left as it is.
        images: As for `mmac.repair`. All set the thresholds, but for near-copies and any that the guard learned from.
        labels: As for `mmac.repair`.
        options: Any of `theta`, `threshold`, `on_flag`, `max_changed`, `max_class_changed` and `exclude_outliers`.

    Raises:
        MMACError: For unusable input, or an option that needs a new repair.

    Warns:
        MMACWarning: Of each promise that the new guard does not keep, and of suspect images.
    """
    config = recalibration_config(guard, options or {})
    calibrated = recalibrated(guard, *clean_set(guard, images, labels), config)
    for text in unused_warning(config) + calibrated.record.caveats():
        warnings.warn(text, MMACWarning, stacklevel=2)
    return calibrated


def recalibration_config(guard: Guard, options: Mapping[str, Any]) -> RepairConfig:
    """The guard's options with some changed. Refuses those on which more than the thresholds depend."""
    try:
        changes = canonical_keys(dict(options), RepairConfig.model_fields)
    except ValueError as error:
        raise MMACError(f"The options are invalid: {error}") from None
    if refused := [name for name in changes if name not in RECALIBRATED]:
        raise MMACError(f"{refused[0]} needs a new repair. A calibration can change {', '.join(RECALIBRATED)}.")
    config: RepairConfig = configured(RepairConfig, dict(guard.record.config) | changes)
    return config


def clean_set(guard: Guard, images: Any, labels: Any) -> tuple[Suspect, bool]:
    """The guard's model with these images, and whether they have labels."""
    images, own = unpacked(images)
    network, x, labels = guard.network, as_images(images, guard.network.shape), own if labels is None else labels
    given = torch.zeros(len(x), dtype=torch.long) if labels is None else labels
    suspect = Suspect(network, x, as_labels(given, len(x), network.classes), guard.record.fingerprint)
    with without_autocast(network.device):
        answers = suspect.clean_logits(network).argmax(1)
    suspect.labels = answers if labels is None else suspect.labels
    check_accuracy(suspect.correct(), network.classes)
    return suspect, labels is not None


def recalibrated(guard: Guard, suspect: Suspect, labelled: bool, config: RepairConfig) -> Guard:
    """`calibrate`, from checked input."""
    network, distinct = guard.network, suspect.distinct
    new = distinct[~torch.isin(image_hashes(suspect.images)[distinct], guard.learned_from)].to(network.device)
    if len(new) < 2:
        raise MMACError("The guard learned from these images, or they are copies of one. Give new clean images.")
    detector: Detector | Rule
    with exact(network.device), without_autocast(network.device):
        bounded = network.logits(suspect.images, guard.clip)
        if guard.scorer and guard.rule:
            detector = copy.deepcopy(guard.rule)
            detector.config = config
            calibration = calibrate_rule(suspect, bounded, new, guard.scorer, detector)
        else:
            detector, calibration = calibrate_mmdf(suspect, bounded, new, config)
    record = guard.record.but(config=config, summary=guard.summary.but(**dict(calibration) | {"labelled": labelled}))
    return Guard(network, [*guard.bounds.values()], detector, record, guard.scorer, guard.triggers, guard.learned_from)
