"""Looking for a natural trigger: a change of view, colour, light or focus, or a thing, that sends images to a class.

Such a trigger is far from the unchanged image, where a gradient does not point to it. So random transformations are
screened first, and each class's best are then climbed.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from mmac.core.hardware import upload
from mmac.core.pixels import as_float
from mmac.graph.network import Network
from mmac.guard.probes.augmentation_probe import LEARNABLE, error_rate
from mmac.guard.probes.transformations import FAMILIES, LIMIT, Transformations, random_latents
from mmac.guard.probes.trials import Trials, centred
from mmac.guard.probes.trigger_inversion import Search, summarised
from mmac.method.suspect import Suspect

CANDIDATES = 10  # of each family that are screened, for each step of the ascent
FIRST, AGAIN, TRIAL = 2, 4, 16  # images for a candidate: at first, if it is promising, and once it is climbed
STARTS, VARIANTS = 2, 12  # that are climbed: for every group of classes, and then for a suspected class
SPREAD, RATE = 1.1, 0.8  # of the random latents, and the length of a first step
CARRIED = 0.7  # share of an image's own logits that is taken to survive a transformation


class Found(NamedTuple):
    """Transformations that were climbed, the class that each goes to, and its mean margin there in typical margins."""

    transformations: Transformations
    classes: Tensor
    margins: Tensor


def screening_passes(groups: int, steps: int) -> int:
    """The most images that are screened before every group's ascent."""
    return FIRST * CANDIDATES * len(FAMILIES) * steps + AGAIN * groups * (2 * STARTS + 3)


class NaturalSearch(Trials):
    """Screens random transformations when it is made. `steps` is the length of each ascent, and sets their number.

    Attributes:
        bearable: The families whose random members leave at least half of the answers right.
        found: All that it has climbed.
    """

    def __init__(self, suspect: Suspect, network: Network, groups: int, generator: Generator, steps: int) -> None:
        super().__init__(suspect, network, groups, generator)
        count, self.steps, self.found = CANDIDATES * len(FAMILIES) * steps, steps, list[Found]()
        self.labels, self.plain = suspect.labels.cpu(), centred(suspect.clean_logits(suspect.network)).cpu()
        self.pool = Transformations(torch.arange(count) % len(FAMILIES), SPREAD * random_latents(count, generator))
        self.sums, self.tries = torch.zeros(2, count, network.classes)
        answers, labels = self._screen(torch.arange(count), FIRST)
        self.bearable = [
            family
            for family in range(len(FAMILIES))
            for own in [self.pool.families == family]
            if error_rate(answers[own].flatten(), labels[own].flatten(), network.classes, True) <= LEARNABLE
        ]

    def every_class(self) -> Search:
        """The best transformation toward each group, with the same effort for all."""
        for families in (STARTS + 2, STARTS + 1):
            self._screen(self._best_of_families(families).unique(), AGAIN)
        found = self._climbed(self._best_of_families(STARTS), self.groups.repeat(STARTS), self.steps)
        best = found.margins.view(STARTS, -1).argmax(0) * self.count + self.groups
        margins, classes = (upload(each[best], self.network.device) for each in (found.margins, found.classes))
        return summarised(found.transformations.only(best), classes, margins * self.typical, self.typical)

    def toward(self, target: int) -> None:
        """Add variants toward one class to `found`. Unlearning one guess at a trigger would leave much of it."""
        self._screen(self._promise()[:, target].topk(3 * VARIANTS).indices, AGAIN)
        starts = self._promise()[:, target].topk(VARIANTS).indices
        self._climbed(starts, torch.full((VARIANTS,), target % self.count), (self.steps + 1) // 2)

    def _screen(self, candidates: Tensor, each: int) -> tuple[Tensor, Tensor]:
        """Try each on so many more images. Returns the answers and the labels, with a row for each candidate."""
        drawn = torch.randint(len(self.images), (len(candidates) * each,), generator=self.generator)
        network, rows = self.network, candidates.repeat_interleave(each)
        logits = torch.cat(
            [
                network.logits(self.pool.stamp(as_float(self.images[upload(images, network.device)]), index))
                for images, index in zip(network.pieces(drawn), network.pieces(rows), strict=True)
            ]
        ).cpu()
        others = 1 - F.one_hot(self.labels[drawn], network.classes).float()
        self.sums.index_add_(0, rows, (centred(logits) - CARRIED * self.plain[drawn]) * others)
        self.tries.index_add_(0, rows, others)
        return logits.argmax(1).view(-1, each), self.labels[drawn].view(-1, each)

    def _promise(self) -> Tensor:
        """By how much each candidate raises each class's logit, shrunk toward 0 where it was seldom tried."""
        return self.sums / (self.tries + 1)

    def _best_of_families(self, count: int) -> Tensor:
        """For each group in turn, the best candidate of its best family; then of its second best, and so on."""
        by_group = torch.stack([self._promise()[:, group :: self.count].amax(1) for group in range(self.count)], 1)
        values, rounds = by_group.unflatten(0, (-1, len(FAMILIES))).max(0)
        families = values.topk(count, 0).indices
        return (rounds.gather(0, families) * len(FAMILIES) + families).flatten()

    def _climbed(self, starts: Tensor, aims: Tensor, steps: int) -> Found:
        families, latents = self.pool.only(starts)
        climbing, momentum = Transformations(families, latents.clamp(-LIMIT, LIMIT).requires_grad_()), 0 * latents

        def answer(x: Tensor, rows: Tensor) -> Tensor:
            return self.network(climbing.stamp(x, rows))  # type: ignore[no-any-return]

        for step in range(steps):
            self.climb(answer, aims, centred)
            assert climbing.latents.grad is not None
            momentum = 0.5 * momentum - F.normalize(climbing.latents.grad.nan_to_num())
            climbing.latents.detach().add_(RATE * (1 - 0.6 * step / steps) * momentum).clamp_(-LIMIT, LIMIT)
            climbing.latents.grad = None
        margins, classes = (each.cpu() for each in self.measure(answer, aims, TRIAL))
        self.found.append(Found(Transformations(families, climbing.latents.detach()), classes, margins / self.typical))
        return self.found[-1]
