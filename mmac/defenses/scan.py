"""Our scan: a backdoor's target is the class that the model favours, and that small changes reach most easily."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from pydantic import Field
from torch import nn

from mmac.core.aliases import moved_names
from mmac.core.errors import MMACError
from mmac.core.hardware import exact
from mmac.defenses.base import Finding, ModelScan, NotApplicableError, Space
from mmac.defenses.case import Case
from mmac.guard.config import RepairConfig
from mmac.guard.inputs.validate import configured, validate_input
from mmac.guard.probes.augmentation_probe import probe_augmentations
from mmac.guard.probes.evidence import ATTRACTION_FLOOR
from mmac.guard.probes.targets import seek_triggers, weigh
from mmac.guard.probes.trials import p_value
from mmac.method.suspect import Suspect

__getattr__ = moved_names(__name__)

TOGETHER = 0.8  # the share of the level that is for all the evidence together. The single probes share the rest

# With the default options, from results/. An alarm that names the wrong class has found nothing.
MEASURED = {"found": 143, "backdoored": 168, "false_alarms": 0, "clean": 34}
RECORD = (
    "In our tests this scan found {found} of {backdoored} backdoors, and raised a false alarm on {false_alarms} of "
    "{clean} clean models. No answer of it means that a model is safe."
).format(**MEASURED)


class Scan(ModelScan):
    """Tests the guard's evidence against each class, and also by itself each probe for an artificial trigger.

    Those are the searches for a faint trigger, a patch and a warp, and the random distortions. The p-value is
    conservative on real models, so the default `level` lies just below the lowest that clean ones gave when it was
    chosen. On another kind of model, false alarms could be as common as `level` itself.
    """

    space: ClassVar[Space] = {"level": {"log_uniform": [0.001, 0.3]}, "steps": {"int": [10, 100]}}

    steps: int = Field(
        30, ge=1, description="of each search; that for a patch takes 5/3 as many, and a natural one half"
    )
    groups: int = Field(50, ge=4, description="with more classes than this, they share triggers")
    level: float = Field(0.2, gt=0, lt=1, description="the p-value at which it says backdoored")
    seed: int = 0

    def defend(self, case: Case) -> Finding:
        suspect = case.suspect
        if suspect.network.classes < 4:
            raise NotApplicableError("a class can't be compared with fewer than three others")
        suspect = suspect.among(suspect.correct().nonzero()[:, 0])
        config = RepairConfig(seed=self.seed, inversion_steps=self.steps)
        searches, distortions = seek_triggers(suspect, config, self.groups)[0], probe_augmentations(suspect, config)
        alone = [(searches[kind].p_value, searches[kind].target) for kind in config.inverted]
        alone.append((p_value(distortions.attraction, ATTRACTION_FLOOR), int(distortions.attraction.argmax())))
        together = weigh(suspect, config, searches, distortions)
        # Bonferroni's correction, with unequal shares of the level.
        found = [(len(alone) * p / (1 - TOGETHER), label) for p, label in alone]
        found = sorted([*found, (together.p_value / TOGETHER, together.target)])
        chance = min(found[0][0], 1)
        named = [found[0][1], *(label for p, label in found if p <= self.level)]
        return Finding(chance <= self.level, -math.log10(max(chance, 1e-16)), tuple(dict.fromkeys(named)), chance)

    def on(self, suspect: Suspect) -> Finding:
        """Scan a model outside a study. The answer carries the scan's measured record."""
        try:
            with exact(suspect.network.device):
                return self.defend(Case(suspect, self.seed, False))._replace(note=RECORD)
        except NotApplicableError as error:
            raise MMACError(f"The model can't be scanned: {error}. A guard works on any number of classes.") from None


def scan(
    model: nn.Module,
    images: Any,
    labels: Any = None,
    config: Scan | Mapping[str, Any] | None = None,
    device: str = "auto",
) -> Finding:
    """Look for a backdoor. The model, images and labels are as for `mmac.repair`.

    Returns:
        A finding with `backdoored`, `p_value`, the suspected target `classes`, and in `note` the rates of hits and
        false alarms that we measured. It misses many backdoors, so `backdoored=False` does not mean safe.
    """
    options: Scan = configured(Scan, config)
    with torch.inference_mode(False):
        return options.on(validate_input(model, images, labels, device).suspect)
