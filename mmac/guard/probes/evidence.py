"""Adding up the probes' evidence against each class. Each probe alone misses many targets."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mmac.guard.probes.augmentation_probe import ProbeResult
from mmac.guard.probes.trials import LEAD, p_value
from mmac.guard.probes.trigger_inversion import Search

ATTRACTION_FLOOR = 0.015  # typical margins, by which the attraction of classes differs at the least
# A search weighs 1. Many clean models have a class that takes ambiguous images, as digits have the 8, and every
# search reaches it easily. So a lead among the mixtures counts in that class's favour.
WEIGHTS = {
    "distortions": 2,
    "logit": 2,
    "row sum": 2,
    "row norm": 2,
    "pairs": 4,
    "variance gain": 5,
    "variance offset": 4,
    "mixtures": -3,
}
LEADS = -4, 8  # the least and the most that one probe counts for, in deviations
SPREAD = 0.2  # of the mean leads, at the least


class Evidence(NamedTuple):
    """What all the probes together show.

    Attributes:
        target: The class that they point to.
        p_value: Of its lead.
        leads: Each class's weighted mean lead, in deviations, on the CPU.
    """

    target: int
    p_value: float
    leads: Tensor


def leads_by_probe(
    searches: Mapping[str, Search], distortions: ProbeResult, priors: Mapping[str, Tensor], typical: float
) -> dict[str, Tensor]:
    """Each class's lead in each probe, on the CPU. In a search, a class that is not its group's easiest has none."""
    attraction = distortions.attraction * LEAD / ATTRACTION_FLOOR
    leads = {name: _leads(values) for name, values in {**priors, "distortions": attraction}.items()}
    for kind, each in searches.items():
        leads[kind] = torch.zeros(len(attraction)).scatter(0, each.classes.cpu(), _leads(each.margins / typical))
    return leads


def combine(leads: Mapping[str, Tensor]) -> Evidence:
    """Test the highest weighted mean of the leads.

    The probes are not independent, so no theory gives that mean's spread. The p-value is that of a t-test against
    the model's other classes, corrected for their number.
    """
    rows = torch.stack([*leads.values()])
    weights = rows.new_tensor([WEIGHTS.get(name, 1) for name in leads])
    if rows.shape[1] < 4:
        return Evidence(0, 1, torch.zeros(rows.shape[1]))
    counted = rows.clamp(*LEADS).where(weights[:, None] > 0, rows.clamp(0, LEADS[1]))
    means = weights @ counted / weights.abs().sum()
    spread = float(means.sort().values[:-1].std())
    return Evidence(int(means.argmax()), p_value(means, max(SPREAD**2 - spread**2, 0) ** 0.5), means)


def _leads(values: Tensor) -> Tensor:
    """How far each value is above the mean of the others, in their deviations."""
    centred, others = (values - values.mean()).float().cpu(), max(len(values) - 1, 1)
    gaps = centred * (1 + 1 / others)
    variances = (centred.square().sum() - centred * gaps).clamp(min=0) / max(others - 1, 1)
    return gaps / (variances + LEAD**2).sqrt()
