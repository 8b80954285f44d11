"""Trying distortions on the clean images: how strong each may be, and which class it sends images to."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.pixels import as_float
from mmac.core.seeding import stream
from mmac.guard.config import StudentConfig
from mmac.guard.filters import FILTERS
from mmac.guard.filters.base import Filter
from mmac.guard.filters.patches import parts
from mmac.guard.probes.distortions import DISTORTIONS, Distortion, mirror, noise, warp
from mmac.method.maxima import margin
from mmac.method.suspect import Suspect

SAMPLE = 128  # images that each is tried on
# The share of right answers that a distortion may spoil. The student can learn to bear one that spoils many.
# A mirror that spoils more than chance does has changed some classes' meaning, and noise is on every input.
LEARNABLE, HARMLESS = 0.5, 0.12
UNNOTICED = 0.06  # and a filter, which is meant to leave clean images alone


class ProbeResult(NamedTuple):
    """What the distortions did to the model's answers.

    Attributes:
        strengths: At which each distortion may be used: all of it, a half, a quarter, or none.
        attraction: For each class, the mean margin of the wrong answers that it gets under the distortion that sends it
            most, in typical margins.
        warp_attraction: The same under the warp alone.
    """

    strengths: dict[str, float]
    attraction: Tensor
    warp_attraction: Tensor


def probe_augmentations(suspect: Suspect, config: StudentConfig) -> ProbeResult:
    """Weaken each distortion until the model bears it. `suspect` has only images that the model gets right."""
    (x, y), network = _sample(suspect, config), suspect.fast(config.precision)
    attractions: dict[Distortion, Tensor] = {warp: torch.zeros(network.classes, device=network.device)}
    typical = suspect.typical_margin()

    def strongest(distortion: Distortion, strengths: Sequence[float], learnable: bool) -> float:
        for strength in filter(None, strengths):
            generator = stream("earning", config.seed, strength)
            logits = network.logits(torch.cat([distortion(part, strength, generator) for part in x.split(16)]))
            answers = logits.argmax(1)
            if error_rate(answers, y, network.classes, learnable) <= (LEARNABLE if learnable else HARMLESS):
                margins = margin(logits, answers) * (answers != y)
                attractions[distortion] = (F.one_hot(answers, network.classes) * margins[:, None]).mean(0) / typical
                return strength
        return 0

    found = {name: strongest(each, (1, 0.5, 0.25), True) for name, (each, _) in DISTORTIONS.items()}
    found["noise"] = strongest(noise, (config.noise, config.noise / 2), False)
    found["mirror"] = strongest(mirror, [float(config.mirror)], False)
    return ProbeResult(found, torch.stack([*attractions.values()]).amax(0), attractions[warp])


def fit_filters(suspect: Suspect, config: StudentConfig) -> dict[str, Filter]:
    """The filters that are switched on, by name, without any that spoils right answers."""
    (x, y), network = _sample(suspect, config), suspect.fast(config.precision)

    def harmless(each: Filter) -> bool:
        answers = network.logits(torch.cat([each(part).clamp(0, 1) for part in parts(x)])).argmax(1)
        return error_rate(answers, y, network.classes, False) <= UNNOTICED

    shares = {name: getattr(config, f"filter_{name}") for name in FILTERS}
    fitted = {name: FILTERS[name]().fit(suspect.images, share) for name, share in shares.items() if share}
    return {name: each for name, each in fitted.items() if harmless(each)}


def _sample(suspect: Suspect, config: StudentConfig) -> tuple[Tensor, Tensor]:
    index = torch.randperm(len(suspect.images), generator=stream("earning", config.seed))[:SAMPLE]
    return as_float(suspect.images[index]), suspect.labels[index]


def error_rate(answers: Tensor, labels: Tensor, classes: int, excusable: bool) -> float:
    """The share of the answers that are wrong.

    If `excusable`, errors toward the one class that draws most do not count: a distortion that sends all images
    to one class has not made them ambiguous, but may have met a trigger.
    """
    wrong = answers[answers != labels].cpu()
    excused = int(wrong.bincount(minlength=classes).max()) if excusable and classes > 2 else 0
    return (len(wrong) - excused) / max(len(labels) - excused, 1)
