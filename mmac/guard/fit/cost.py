"""How much work a repair is, and how long that will take here."""

import math
import time
from typing import NamedTuple

import torch

from mmac.graph.network import Network
from mmac.guard.config import RepairConfig
from mmac.guard.probes import augmentation_probe, natural_search, targets, trials, trigger_inversion
from mmac.guard.probes.class_priors import MIXTURES
from mmac.guard.probes.excitation import EXCITED
from mmac.guard.record import CHOOSING
from mmac.guard.student import batches, training
from mmac.method import offsets
from mmac.method.maxima import timetable
from mmac.method.suspect import FLOOR_SAMPLE

BACKWARD, TRAINING = 2.4, 4.0  # forward passes that each takes as long as
TRIED = 8  # distortions and filters, on the sample that tries them


class Work(NamedTuple):
    """Passes of one image through the model."""

    exact: int  # forward, in float32
    forward: int  # the others are at the precision of the optimisation
    backward: int  # forward and back, with the weights frozen
    training: int

    def seconds(self, exact: float, fast: float) -> float:
        """Given the seconds of a forward pass at each precision."""
        return self.exact * exact + (self.forward + BACKWARD * self.backward + TRAINING * self.training) * fast


def work(config: RepairConfig, images: int, classes: int) -> Work:
    """That of a repair, if the model gets all the clean images right and the last bounds satisfy π."""
    holding = config.threshold == "conformal" or config.method == "guard"
    fitting = max(round(images * (1 - config.calibration_share)), 1) if holding else images
    bounds = sum(passes_for_bounds(config, fitting, classes)) * config.learns_bounds(fitting, classes)
    if config.method == "mmdf":
        return Work(2 * images, fitting + min(FLOOR_SAMPLE, fitting) * bool(config.kept_at_start), bounds, 0)
    (size, new), (forward, backward) = training.batch_and_collages(config), passes_for_probes(config, classes)
    shown = fitting + new * config.steps_of_student
    copies = 0 if config.uses_watch_rule else round((images - fitting) * (1 - CHOOSING))
    whitening = 0 if config.uses_watch_rule else min(batches.BATCH, shown)
    return Work(
        4 * images + fitting + 2 * copies + 2 * batches.BATCH,
        fitting * (2 - config.uses_watch_rule)
        + shown
        + whitening
        + TRIED * min(augmentation_probe.SAMPLE, fitting)
        + forward,
        bounds + backward,
        round((config.steps_of_student + 1) * _batch(shown, size)),  # one more tests its sensitivity
    )


def passes_for_probes(config: RepairConfig, classes: int) -> tuple[int, int]:
    """Image passes in the searches, forward and with a gradient, if no class is suspected."""
    groups, steps = min(targets.GROUPS, classes), config.steps_of_inversion
    ascents = sum(trigger_inversion.patch_steps(steps) if kind == "patch" else steps for kind in config.inverted)
    measured, screened = len(config.inverted) * trials.TRIAL, 0
    if steps and not config.uses_watch_rule:
        natural, channels = targets.further_steps(steps)
        ascents += natural_search.STARTS * natural + channels
        measured += natural_search.STARTS * natural_search.TRIAL + trials.TRIAL
        screened = natural_search.screening_passes(groups, natural) + MIXTURES + 3 * EXCITED
    return groups * measured + screened, groups * trials.BATCH * ascents


def passes_for_bounds(config: RepairConfig, fitting: int, classes: int) -> tuple[int, int]:
    """Image passes in the ascents to the maxima, and in the steps on the bounds."""
    config = config.but(steps=config.steps_of_bounds)
    table = timetable(config, classes)
    maxima = table.per_class * math.ceil(classes / table.turns)
    ascending = maxima + offsets.IMAGES * classes * bool(table.carriers)
    step = _batch(fitting, config.batch_size) + (maxima and _batch(maxima, table.batch)) + table.carriers
    return table.rounds * config.maxima_steps * ascending, round(config.steps * step)


def _batch(count: int, most: int) -> float:
    return count / math.ceil(count / most)


def pass_seconds(network: Network) -> float:
    """What one image's forward pass takes, timed on a blank batch after another to warm up."""
    blank, times = torch.zeros(min(network.chunk, 64), *network.shape), []
    for _ in range(3):
        started = time.perf_counter()
        network.logits(blank).cpu()
        times.append(time.perf_counter() - started)
    return min(times) / len(blank)


def roughly(seconds: float) -> str:
    """An estimate in words."""
    if seconds < 60:
        return "under a minute"
    return f"about {math.ceil(seconds / 60)} minutes" if seconds < 5400 else f"about {seconds / 3600:,.1f} hours"
