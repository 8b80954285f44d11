"""Which classes may be a backdoor's target, by the probes' evidence."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mmac.guard.config import StudentConfig
from mmac.guard.probes.augmentation_probe import ProbeResult, probe_augmentations
from mmac.guard.probes.trigger_inversion import Search, search
from mmac.method.suspect import Suspect

GROUPS = 10  # triggers of each kind that are sought
STANDS_OUT = 0.1  # the p-value at which the best of them is kept. Unlearning any other only costs accuracy
CLEAR = 0.005  # the p-value at which the user is told that the model is likely backdoored
CHANCE = 0.035  # the attraction below which a class is not suspected: twice what clean models show
RUNNER_UP = 0.7  # share of the strongest attraction that a second class needs, to be suspected too
WATCHED = 0.2  # the most of the classes that are suspected


class Probes(NamedTuple):
    """All that was found out about the model.

    Attributes:
        distortions: What random distortions did to it.
        triggers: By kind, the searches in which one class stood out.
    """

    distortions: ProbeResult
    triggers: Mapping[str, Search]

    def targets(self, level: float = 1) -> list[int]:
        """The classes toward which a trigger was found, with a p-value of at most `level`."""
        return sorted({each.target for each in self.triggers.values() if each.p_value <= level})

    def suspicion(self, covered: Tensor) -> Tensor:
        """`class_suspicion`. Without clean images of a class, only a trigger that was found counts against it."""
        return class_suspicion(self.distortions.attraction * covered, self.targets())

    def suspected(self, covered: Tensor) -> Tensor:
        """For each class, whether the evidence against it is clear: a trigger, or an attraction beyond chance.

        A class without clean images has no other protection, so any trigger that stood out counts against it.
        """
        targets = self.targets(CLEAR) + [each for each in self.targets() if not covered[each]]
        return class_suspicion(self.distortions.attraction * covered, targets) > 0


def probe(suspect: Suspect, config: StudentConfig) -> Probes:
    """Try the distortions and search for a trigger, on images that the model gets right."""
    distortions, steps = probe_augmentations(suspect, config), config.steps_of_inversion
    searches = search(suspect, GROUPS, steps, config.seed, config.precision, config.inverted) if steps else {}
    return Probes(distortions, {kind: each for kind, each in searches.items() if each.p_value <= STANDS_OUT})


def class_suspicion(attraction: Tensor, targets: Sequence[int]) -> Tensor:
    """A weight from 0 to 1 for each class. At most two have any: the `targets` first, then the most attractive."""
    relative = attraction * (attraction > CHANCE) / attraction.max().clamp(min=1e-6)
    top = (relative + relative.new_tensor([c in targets for c in range(len(relative))])).topk(2)
    weights = top.values.clamp(max=1) * (top.values > RUNNER_UP)
    weights = weights * (WATCHED * len(relative) / weights.sum().clamp(min=1)).clamp(max=1)
    return torch.zeros_like(relative).scatter(0, top.indices, weights)
