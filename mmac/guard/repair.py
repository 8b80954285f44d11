"""From a model and clean images to a guard: learn bounds, choose among them, and calibrate."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from mmac.core.errors import MMACWarning
from mmac.core.hardware import exact, pick_device
from mmac.core.inputs import as_images, as_labels, check_accuracy
from mmac.graph.network import Network
from mmac.graph.tracing import fingerprint
from mmac.guard.detector import Detector
from mmac.guard.guard import Guard
from mmac.guard.record import Record, Summary
from mmac.method.algorithm import Progress, learn_bounds
from mmac.method.bounds import Clip, unpack
from mmac.method.config import RepairConfig
from mmac.method.statistic import statistic
from mmac.method.suspect import Suspect

WIDENINGS = (1.25, 1.5, 2, 3, 5)  # of the last iterate, if they all do: few images give bounds too tight for others


def repair(
    model: nn.Module, images: Any, labels: Any, config: RepairConfig | None = None, progress: Progress | None = None
) -> Guard:
    """Learn bounds on the activations of `model` from clean images, and return the guarded model.

    `images` are float NCHW in [0, 1]; bytes and NHWC are converted. Normalisation belongs inside the
    model, which is copied and never changed. `progress` is called with the steps done and their total.

    Raises `MMACError` for unusable input. Warns with `MMACWarning` if no bounds satisfied π, or if there
    are too few images to hold θ; `guard.summary` says the same.
    """
    config = config or RepairConfig()
    with torch.inference_mode(False):
        x = as_images(images)
        network = Network.of(model, tuple(x.shape[1:]), pick_device(config.device))
        suspect = Suspect(network, x, as_labels(labels, len(x), network.classes), fingerprint(model))
        check_accuracy(suspect.correct(), network.classes)
        guard = fit(suspect, config, progress)
    for caveat in guard.record.caveats():
        warnings.warn(caveat, MMACWarning, stacklevel=2)
    return guard


def fit(suspect: Suspect, config: RepairConfig, progress: Progress | None = None) -> Guard:
    """Learn bounds, take the latest that satisfy π on the whole clean set, and calibrate MMDF on them."""
    with exact(suspect.network.device):
        iterates, history = learn_bounds(suspect, config, progress)
    network, correct = suspect.network, suspect.correct()
    candidates = [(step, 1.0) for step in reversed(iterates)] + [(config.steps, factor) for factor in WIDENINGS]
    best: tuple[float, int, float, Tensor] | None = None
    for step, factor in candidates:
        bounded = network.logits(suspect.images, Clip(unpack(network.sites, iterates[step] * factor)))
        kept = int((bounded.argmax(1) == suspect.labels)[correct].sum()) / int(correct.sum())
        if best is None or kept > best[0]:
            best = (kept, step, factor, bounded)
        if kept >= config.pi:
            break
    assert best is not None
    kept, step, factor, bounded = best

    original = suspect.clean_logits(network)
    fitting, calibration = suspect.split(config)
    detector = Detector(statistic(original, bounded)[calibration], config)
    verdict = detector(original, bounded)
    disagreeing = verdict.flagged & (verdict.score <= detector.threshold)
    rate = detector.rate + _percent(disagreeing[calibration]) / 100
    summary = Summary(
        images=len(correct),
        fitting_images=len(fitting),
        calibration_images=len(calibration),
        accuracy_before=_percent(correct),
        accuracy_bounded=_percent(bounded.argmax(1) == suspect.labels),
        accuracy_guarded=_percent(verdict.label == suspect.labels),
        accuracy_kept=kept,
        pi_satisfied=kept >= config.pi,
        step=step,
        widened=factor,
        threshold=float(detector.threshold),
        false_positive_rate=rate,
        theta_held=detector.rate <= config.theta,
    )
    record = Record(
        config=config,
        summary=summary,
        history=history,
        shape=network.shape,
        sites=[site.name for site in network.sites],
        fingerprint=suspect.fingerprint,
    )
    return Guard(network, unpack(network.sites, iterates[step] * factor), detector, record)


def _percent(hits: Tensor) -> float:
    return 100 * int(hits.sum()) / len(hits)
