"""Adding up the probes' evidence against each class. Each probe alone misses many targets."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.guard.probes.augmentation_probe import ProbeResult
from mmac.guard.probes.trials import LEAD, Ease, Trials, class_margins, p_value
from mmac.guard.probes.trigger_inversion import Search
from mmac.method.suspect import Suspect

ATTRACTION_FLOOR = 0.015  # typical margins, by which the attraction of classes differs at the least


class Evidence(NamedTuple):
    """The class that all the probes together point to, and the p-value of its lead."""

    target: int
    p_value: float


def ease_by_probe(
    suspect: Suspect, trials: Trials, searches: Mapping[str, Search], distortions: ProbeResult
) -> dict[str, Ease]:
    """How easily each class is reached: by the searches, by random distortions, and with no change.

    The last is its mean margin on other classes' clean images, which training on poison tends to raise.
    """
    others = 1 - F.one_hot(suspect.labels, suspect.network.classes)
    leaning = (class_margins(suspect.clean_logits(suspect.network)) * others).sum(0) / others.sum(0).clamp(min=1)
    return {
        **{kind: Ease(each.margins / trials.typical, each.classes) for kind, each in searches.items()},
        "distortions": trials.ease(distortions.attraction * LEAD / ATTRACTION_FLOOR),
        "unchanged": trials.ease(leaning / trials.typical),
    }


def combine(eases: Mapping[str, Ease]) -> Evidence:
    """Average each group's lead over the probes, and test the highest average as an outlier.

    The probes are not independent, since some classes are easy to reach in any model. So the test is among the
    groups' averages, and assumes nothing about their spread.
    """
    margins, classes = (torch.stack(each).cpu() for each in zip(*eases.values(), strict=True))
    if margins.shape[1] < 4:
        return Evidence(0, 1)
    leads = _leads(margins)
    best = int(leads.mean(0).argmax())
    votes = classes[:, best].bincount(leads[:, best].clamp(min=1e-6))
    return Evidence(int(votes.argmax()), p_value(leads.mean(0), LEAD))


def _leads(margins: Tensor) -> Tensor:
    """In each row, how far each value is above the mean of the others, in their deviations."""
    count = margins.shape[1]
    others = margins[:, None].expand(-1, count, -1)[:, ~torch.eye(count, dtype=torch.bool)].unflatten(1, (count, -1))
    return (margins - others.mean(2)) / (others.var(2) + LEAD**2).sqrt()
