"""Learning the distance signals from a clean set that may hold a few triggered images."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from mmac.guard.signals import DISTANCES
from mmac.guard.signals.seen import Kept, Seen

FOLDS = 4
# The share of the images that each round trusts. Triggered images that are learned from hide one another, so the
# first cut is deep, and the second lets back all but the farthest.
TRUSTED = (0.8, 0.95)


class Screened(NamedTuple):
    """Which images to learn from, what the signals keep of them, and each image's scores without its own help."""

    trusted: Tensor
    ordinary: Tensor  # those too that the model gets wrong, but that are no farther out
    kept: dict[str, Kept]
    scores: dict[str, Tensor]


def standard(scores: Tensor) -> Tensor:
    """A centre and a spread that outliers do not move: the median, and its gap to the 85th percentile."""
    median, upper = scores.cpu().quantile(torch.tensor([0.5, 0.85]))
    return torch.stack([median, (upper - median).clamp(min=1e-4)]).to(scores.device)


def screen(seen: Seen, right: Tensor, names: Collection[str]) -> Screened:
    """Leave out the images that the model gets wrong, and those that are farthest from the rest."""
    trusted, ordinary, scores = right, right, {}
    for share in TRUSTED if names else ():
        scores = {name: _out_of_fold(name, seen, trusted) for name in names}
        far = torch.stack([(each - standard(each)[0]) / standard(each)[1] for each in scores.values()]).amax(0)
        ordinary = far <= float(far[right].cpu().quantile(share, interpolation="higher"))
        trusted = right & ordinary
    learned = seen.take(trusted)
    return Screened(trusted, ordinary, {name: DISTANCES[name].learn(learned) for name in names}, scores)


def _out_of_fold(name: str, seen: Seen, trusted: Tensor) -> Tensor:
    signal, scores = DISTANCES[name], seen.logits.new_empty(len(trusted))
    folds = torch.arange(len(trusted), device=trusted.device) % FOLDS
    for fold in range(min(FOLDS, len(trusted))):
        others = trusted & (folds != fold)
        kept = signal.learn(seen.take(others if others.any() else trusted))
        for part in (folds == fold).nonzero()[:, 0].split(16):
            scores[part] = signal.score(seen.take(part), kept)
    return scores
