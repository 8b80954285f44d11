"""Which classes may be a backdoor's target, by the probes' evidence."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mmac.core.seeding import stream
from mmac.guard.config import StudentConfig
from mmac.guard.probes.augmentation_probe import ProbeResult, probe_augmentations
from mmac.guard.probes.channel_search import Shortcuts, find_shortcuts
from mmac.guard.probes.class_priors import class_priors
from mmac.guard.probes.evidence import Evidence, combine, leads_by_probe
from mmac.guard.probes.excitation import excitations
from mmac.guard.probes.natural_search import NaturalSearch
from mmac.guard.probes.trials import Trials
from mmac.guard.probes.trigger_inversion import Search, search
from mmac.method.suspect import Suspect

GROUPS = 10  # triggers of each kind that are sought
STANDS_OUT = 0.1  # the p-value at which the best of them is kept. Unlearning any other only costs accuracy
CLEAR = 0.005  # the p-value at which the user is told that the model is likely backdoored
LIKELY = 0.25  # the p-value of all the evidence together, at which its class is suspected
CHANCE = 0.035  # the attraction below which a class is not suspected: twice what clean models show
RUNNER_UP = 0.7  # share of the strongest attraction that a second class needs, to be suspected too
WATCHED = 0.2  # the most of the classes that are suspected


class Probes(NamedTuple):
    """All that was found out about the model.

    Attributes:
        distortions: What random distortions did to it.
        triggers: By kind, the searches in which one class stood out.
        evidence: What all the probes together point to. The watch rule's recipe lacks this and the next two.
        natural: The search for natural triggers, with all that it found.
        shortcuts: What the search among the channels found.
    """

    distortions: ProbeResult
    triggers: Mapping[str, Search]
    evidence: Evidence | None = None
    natural: NaturalSearch | None = None
    shortcuts: Shortcuts | None = None

    @property
    def likely(self) -> int | None:
        """The class that the evidence points to, if it does so clearly enough for a suspicion."""
        return self.evidence.target if self.evidence and self.evidence.p_value <= LIKELY else None

    @property
    def inverted(self) -> list[Search]:
        """The searches among `triggers` but the natural one, whose findings `natural` holds in full."""
        return [each for kind, each in self.triggers.items() if kind != "natural"]

    @property
    def accused(self) -> list[int]:
        """The classes toward which an artificial trigger was clearly found.

        A natural one is no proof: a clean model of digits takes most blurred or veiled images for an 8.
        """
        return sorted({each.target for each in self.inverted if each.p_value <= CLEAR})

    def targets(self, level: float = 1) -> list[int]:
        """The classes toward which a trigger was found, with a p-value of at most `level`."""
        return sorted({each.target for each in self.triggers.values() if each.p_value <= level})

    def suspicion(self, covered: Tensor) -> Tensor:
        """`class_suspicion`. Without clean images of a class, only a trigger that was found counts against it."""
        return class_suspicion(self.distortions.attraction * covered, self.targets())

    def suspected(self, covered: Tensor) -> Tensor:
        """For each class, whether the evidence against it is clear: a trigger, an attraction, or all together.

        A class without clean images has no other protection, so any trigger that stood out counts against it.
        """
        targets = self.targets(CLEAR) + [each for each in self.targets() if not covered[each]]
        targets += [] if self.likely is None else [self.likely]
        return class_suspicion(self.distortions.attraction * covered, targets) > 0

    def degrees(self, covered: Tensor) -> Tensor:
        """For each class, a degree of suspicion from 0 to 1.

        It is 1 for a class that is accused or that attracts distorted images. For any other it is the cube of its lead
        in the evidence, so that the slight leads of a clean model cost their classes little.
        """
        clear = (class_suspicion(self.distortions.attraction * covered, self.accused) > 0).float()
        return clear if self.evidence is None else clear.maximum(self.evidence.leads.to(clear.device).clamp(0, 1) ** 3)


def seek_triggers(
    suspect: Suspect, config: StudentConfig, groups: int = GROUPS
) -> tuple[dict[str, Search], NaturalSearch | None]:
    """Each kind of trigger toward every class, and the natural search, which can go on toward one."""
    if not (steps := config.steps_of_inversion):
        return {}, None
    searches = search(suspect, groups, steps, config.seed, config.precision, config.inverted)
    if config.uses_watch_rule:
        return searches, None
    network, generator = suspect.fast(config.precision), stream("natural", config.seed)
    natural = NaturalSearch(suspect, network, groups, generator, further_steps(steps)[0])
    return searches | {"natural": natural.every_class()}, natural


def weigh(
    suspect: Suspect, config: StudentConfig, searches: Mapping[str, Search], distortions: ProbeResult
) -> Evidence:
    """What the searches, the distortions, the class priors and the excited channels together point to."""
    network, generator = suspect.fast(config.precision), stream("mixtures", config.seed)
    priors = class_priors(suspect, network, generator) | excitations(suspect, network, generator)
    return combine(leads_by_probe(searches, distortions, priors, suspect.typical_margin()))


def probe(suspect: Suspect, config: StudentConfig) -> Probes:
    """Try the distortions and search for a trigger, on images that the model gets right."""
    distortions, (searches, natural) = probe_augmentations(suspect, config), seek_triggers(suspect, config)
    probes = Probes(distortions, searches)
    if natural:
        trials = Trials(suspect, natural.network, GROUPS, stream("channels", config.seed))
        shortcuts = find_shortcuts(trials, further_steps(config.steps_of_inversion)[1])
        probes = Probes(distortions, searches, weigh(suspect, config, searches, distortions), natural, shortcuts)
    kept = {kind: each for kind, each in searches.items() if each.p_value <= STANDS_OUT or each.target == probes.likely}
    return probes._replace(triggers=kept)


def further_steps(steps: int) -> tuple[int, int]:
    """Those of the natural search and of the channels', given those of the trigger inversion."""
    return (steps + 1) // 2, (2 * steps + 2) // 3


def class_suspicion(attraction: Tensor, targets: Sequence[int]) -> Tensor:
    """A weight from 0 to 1 for each class. At most two have any: the `targets` first, then the most attractive."""
    relative = attraction * (attraction > CHANCE) / attraction.max().clamp(min=1e-6)
    top = (relative + relative.new_tensor([c in targets for c in range(len(relative))])).topk(2)
    weights = top.values.clamp(max=1) * (top.values > RUNNER_UP)
    weights = weights * (WATCHED * len(relative) / weights.sum().clamp(min=1)).clamp(max=1)
    return torch.zeros_like(relative).scatter(0, top.indices, weights)
