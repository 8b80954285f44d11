"""Probes that need no search: which class the model favours, and which one merely takes ambiguous images.

Poison trains the target's logit to win on images of every class. That leaves its row of the last layer longer and more
positive than the others (Fields et al., ICCV Workshops 2021), and its logit higher on clean images. Poison from one
source class raises it on that class alone.
"""

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from mmac.core.hardware import upload
from mmac.core.pixels import as_float
from mmac.graph.network import Network
from mmac.guard.probes.trials import centred
from mmac.method.suspect import Suspect

MIXTURES = 200
UNIT = 3  # scales a ratio or a logarithm so that `trials.LEAD` is a slight difference, as it is in typical margins
PAIR_UNIT = 1.5  # the same for a gap between two classes
RARE = 0.03  # of an equal share, below which the shares of the mixtures do not differ


def class_priors(suspect: Suspect, network: Network, generator: Generator) -> dict[str, Tensor]:
    """By probe, a value for each class. `network` is the suspect's, at any precision.

    `logit` is its mean logit on clean images, with each class's images weighted alike. `mixtures` is the log of its
    share of blends of two other classes. `pairs` is the most by which its logit on another class's images exceeds that
    class's logit on its own. A model that ends in a linear layer also gets `row sum` and `row norm`.
    """
    members = F.one_hot(suspect.labels, network.classes).float()
    present = members.sum(0) > 0
    logits = centred(suspect.clean_logits(suspect.network)) / suspect.typical_margin()
    by_class = (members / members.sum(0))[:, present].T @ logits
    gaps = PAIR_UNIT * (by_class[:, present] - by_class[:, present].T).amax(0)

    pairs = upload(torch.randint(len(members), (2, MIXTURES), generator=generator), network.device)
    features: list[Tensor] = []
    with torch.no_grad():
        blends = (as_float(suspect.images[each.T]).mean(0) for each in network.pieces(pairs.T))
        answers = torch.cat([network(x, tap=features.append) for x in blends]).softmax(1)
    others = (1 - members[pairs]).prod(0)
    shares = (answers * others).sum(0) / others.sum(0).clamp(min=1)
    priors = {
        "logit": by_class.mean(0),
        "pairs": gaps.mean().repeat(network.classes).masked_scatter(present, gaps),
        "mixtures": (shares + RARE / network.classes).log() / UNIT,
    }
    head = suspect.network.head()
    return priors if head is None else priors | _row_statistics(head[0].detach(), torch.cat(features).float().mean(0))


def _row_statistics(weight: Tensor, mean_features: Tensor) -> dict[str, Tensor]:
    """Each row is taken from the mean row, which changes no answer. A feature that is usually negative is negated."""
    rows = (weight - weight.mean(0)) * torch.where(mean_features < 0, -1, 1)
    return {
        "row sum": UNIT * rows.sum(1) / rows.abs().sum(1).mean().clamp(min=1e-12),
        "row norm": UNIT * rows.norm(dim=1) / rows.norm(dim=1).mean().clamp(min=1e-12),
    }
