"""MMAC: the paper's objective (Eq. 3) and its Algorithm 1."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from mmac.bounds import Clip, unpack
from mmac.config import RepairConfig
from mmac.detection import Detector, statistic
from mmac.errors import MMACError, MMACWarning
from mmac.graph.network import Network
from mmac.graph.tracing import fingerprint
from mmac.guard import Guard
from mmac.hardware import exact, pick_device, upload
from mmac.inputs import as_images, as_labels, check_accuracy
from mmac.maxima import Rounds, margin
from mmac.record import Record, Summary
from mmac.schedules import SCHEDULES
from mmac.seeding import batches, stream
from mmac.suspect import Suspect
from mmac.training import as_float

Progress = Callable[[int, int], None]

SNAPSHOTS = 10  # iterates kept, to fall back on if the last one misses π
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


def objective(
    bounded: Tensor, original: Tensor, at_maxima: Tensor, classes: Tensor, floor: float | None = None
) -> tuple[Tensor, Tensor]:
    """The two terms of Eq. 3, from logits: the mean squared error on clean images, and the mean margin."""
    margins = margin(at_maxima, classes)
    return (bounded - original).square().mean(), (margins if floor is None else margins.clamp(min=floor)).mean()


def learn_bounds(
    suspect: Suspect, config: RepairConfig, progress: Progress | None = None
) -> tuple[dict[int, Tensor], dict[str, list[float]]]:
    """Algorithm 1. Returns some iterates of the packed bounds Z by step, and the curves of the run."""
    network = suspect.fast(config.precision)
    device = network.device
    fitting, _ = suspect.split(config)
    if not len(fitting):
        raise MMACError("The model gets none of the images for the fit right. Give more clean images.")
    images, labels = suspect.images[fitting], suspect.labels[fitting]
    original = suspect.clean_logits(network)[fitting]
    generator = stream("repair", config.seed)
    clean_batches = batches(len(images), config.batch_size, generator)
    rounds = Rounds(network, config)

    start = suspect.start(config)
    variable = (start.log() if config.log_bounds else start.clone()).requires_grad_()
    optimizer = (torch.optim.Adam if config.optimizer == "adam" else torch.optim.SGD)([variable], config.lr)
    weight = torch.full((), config.lambda_init, device=device)  # λ
    curves = torch.zeros(config.steps, 4, device=device)
    iterates = {0: start}

    def bounds() -> Tensor:
        return variable.exp() if config.log_bounds else variable.clone()

    for step in range(config.steps):
        if step % rounds.every == 0:
            clip = Clip(unpack(network.sites, bounds().detach()))
            maxima, classes = suspect.maxima(rounds, step // rounds.every, clip)
            maxima_batches = batches(len(maxima), config.maxima_batch, generator)
        clean, chosen = upload(next(clean_batches), device), upload(next(maxima_batches), device)

        # Both terms are means over images, so the gradient adds up over parts that each fit in memory.
        parts = min(-(-(len(clean) + len(chosen)) // network.chunk), len(clean), len(chosen))
        for i, j in zip(clean.tensor_split(parts), chosen.tensor_split(parts), strict=True):
            with torch.enable_grad():
                batch = torch.cat([as_float(images[i]), maxima[j]])
                logits, at_maxima = network(batch, Clip(unpack(network.sites, bounds()))).split([len(i), len(j)])
                mse, mean_margin = objective(logits, original[i], at_maxima, classes[j], config.margin_floor)
                mse, mean_margin = mse * len(i) / len(clean), mean_margin * len(j) / len(chosen)
                (mse + weight * mean_margin).backward()
            right = (logits.argmax(1) == labels[i]).sum() / len(clean)
            curves[step, 1:] += torch.stack([mse, mean_margin, right]).detach()
        curves[step, 0] = weight

        remaining = 1 - step / config.steps
        optimizer.param_groups[0]["lr"] = config.lr * min(remaining / (config.lr_decay or remaining), 1)
        optimizer.step()
        optimizer.zero_grad()
        if not config.log_bounds:
            variable.detach().clamp_(min=0)

        done = step + 1
        accuracy = curves[max(done - config.lambda_every, 0) : done, 3].mean()
        weight = SCHEDULES[config.lambda_schedule](config, done, weight, accuracy)
        if (config.steps - done) % max(config.steps // SNAPSHOTS, 1) == 0:
            iterates[done] = bounds().detach()
        if progress:
            progress(done, config.steps)

    if not (curves.isfinite().all() and variable.isfinite().all()):
        raise MMACError("The repair diverged (NaN). Lower lr, lambda_init or alpha.")
    return iterates, dict(zip(("lambda", "mse", "margin", "accuracy"), curves.T.tolist(), strict=True))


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
