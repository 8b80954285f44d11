"""Trying distortions on the user's own clean images: which of them they can bear, and where they send the model."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.pixels import as_float
from mmac.core.seeding import stream
from mmac.guard.distortions import DISTORTIONS, Distortion, mirror, noise, warp
from mmac.guard.filters import FILTERS
from mmac.guard.kept import within
from mmac.guard.patches import parts
from mmac.guard.repaired import View
from mmac.method.config import RepairConfig
from mmac.method.maxima import margin
from mmac.method.suspect import Suspect

SAMPLE = 128  # images that each is tried on
# The share of right answers that a distortion may spoil. The student can learn to bear one that spoils many.
# A mirror that spoils more than chance does has changed some classes' meaning, and noise is on every input.
LEARNABLE, HARMLESS = 0.5, 0.12
UNNOTICED = 0.06  # and a filter, which is meant to leave clean images alone
CHANCE = 0.035  # the pull below which a class is not watched: twice what clean models show
RUNNER_UP = 0.7  # share of the strongest pull that a second class needs, to be watched too
WATCHED = 0.2  # the most of the classes that are watched, since each costs a little accuracy
# A watch reaches as far down the scores as the suspected kind of trigger hides. A warp adds nothing foreign to an
# image, and scores much like a clean one; a patch stands out. Any lower only costs accuracy.
GATES = {"warp": 0.5, "other": 0.9, "patch": 0.95}


class Earned(NamedTuple):
    """What the trial found."""

    strengths: dict[str, float]  # that each distortion is allowed: all of it, a half, a quarter, or none
    pull: Tensor  # in typical margins, how surely the worst distortion sends other images to each class
    warped: Sequence[int] = ()  # the classes that the warp alone pulls to by more than chance

    def gates(self, patched: Sequence[int]) -> Tensor:
        """For each class, the quantile of the clean scores from which it is watched, if at all."""
        kinds = ["warp" if c in self.warped else "patch" if c in patched else "other" for c in range(len(self.pull))]
        return self.pull.new_tensor([GATES[kind] for kind in kinds])

    def watch(self, targets: Sequence[int]) -> Tensor:
        """From 0 to 1 for each class, how closely it is checked. Two at most are, the suspected `targets` first."""
        pull = self.pull * (self.pull > CHANCE) / self.pull.max().clamp(min=1e-6)
        top = (pull + pull.new_tensor([c in targets for c in range(len(pull))])).topk(2)
        weights = top.values.clamp(max=1) * (top.values > RUNNER_UP)
        weights = weights * (WATCHED * len(pull) / weights.sum().clamp(min=1)).clamp(max=1)
        return torch.zeros_like(pull).scatter(0, top.indices, weights)


def earned(suspect: Suspect, config: RepairConfig) -> Earned:
    """Try each distortion on images that the model gets right."""
    (x, y), network = _sample(suspect, config), suspect.fast(config.precision)
    pulls: dict[Distortion, Tensor] = {warp: torch.zeros(network.classes, device=network.device)}
    typical = max(suspect.typical_margin(), 1e-6)

    def strongest(distortion: Distortion, strengths: Sequence[float], learnable: bool) -> float:
        for strength in filter(None, strengths):
            generator = stream("earning", config.seed, strength)
            logits = network.logits(torch.cat([distortion(part, strength, generator) for part in x.split(16)]))
            answers = logits.argmax(1)
            if harm(answers, y, network.classes, learnable) <= (LEARNABLE if learnable else HARMLESS):
                sureness = margin(logits, answers) * (answers != y)
                pulls[distortion] = (F.one_hot(answers, network.classes) * sureness[:, None]).mean(0) / typical
                return strength
        return 0

    found = {name: strongest(each, (1, 0.5, 0.25), True) for name, (each, _) in DISTORTIONS.items()}
    found["noise"] = strongest(noise, (config.noise, config.noise / 2), False)
    found["mirror"] = strongest(mirror, [float(config.mirror)], False)
    return Earned(found, torch.stack([*pulls.values()]).amax(0), (pulls[warp] > CHANCE).nonzero()[:, 0].tolist())


def earned_filters(suspect: Suspect, config: RepairConfig) -> dict[str, Tensor]:
    """What each filter keeps, in a folder of its name. One that spoils right answers is left out."""
    (x, y), network, learned = _sample(suspect, config), suspect.fast(config.precision), dict[str, Tensor]()
    for name, kind in FILTERS.items():
        if share := getattr(config, f"filter_{name}"):
            kept = within(name, kind.learn(suspect.images, share))
            answers = network.logits(torch.cat([*map(View(kept), parts(x))])).argmax(1)
            learned |= kept if harm(answers, y, network.classes, False) <= UNNOTICED else {}
    return learned


def _sample(suspect: Suspect, config: RepairConfig) -> tuple[Tensor, Tensor]:
    index = torch.randperm(len(suspect.images), generator=stream("earning", config.seed))[:SAMPLE]
    return as_float(suspect.images[index]), suspect.labels[index]


def harm(answers: Tensor, labels: Tensor, classes: int, excusable: bool) -> float:
    """The share of the answers that are wrong.

    If `excusable`, errors toward the one class that draws most do not count: a distortion that sends all images
    to one class has not made them ambiguous, but may have met a trigger.
    """
    wrong = answers[answers != labels].cpu()
    excused = int(wrong.bincount(minlength=classes).max()) if excusable and classes > 2 else 0
    return (len(wrong) - excused) / max(len(labels) - excused, 1)
