"""What the searches share: each tries to send clean images to every class, and asks which class is easiest."""

from collections.abc import Callable

import torch
from scipy.special import stdtr
from torch import Generator, Tensor

from mmac.core.hardware import upload
from mmac.core.pixels import as_float
from mmac.graph.network import Network
from mmac.method.suspect import Suspect

BATCH, TRIAL = 4, 24  # images for each trigger: in a step, and to measure it on
LEAD = 0.1  # typical margins, by which classes differ at the least
SHARPNESS = 3  # of the choice among a group's classes, for each logit of difference

# From float images, and on the CPU the index of the candidate that each is to get, to their logits.
Answer = Callable[[Tensor, Tensor], Tensor]


def p_value(values: Tensor, floor: float) -> float:
    """The chance that the highest of as many Gaussian values stands so far above the rest.

    `floor` adds to their spread, so that a slight lead is no outlier where the rest happen to agree.
    """
    highest, rest = values.cpu().double().sort(descending=True).values.tensor_split([1])
    if len(rest) < 3:
        return 1
    statistic = (highest - rest.mean()) / ((rest.var() + floor**2 + 1e-12) * (1 + 1 / len(rest))).sqrt()
    return min(len(values) * float(stdtr(len(rest) - 1, -float(statistic))), 1)


def class_margins(logits: Tensor) -> Tensor:
    """Each class's logit, less the highest of the others."""
    first, second = logits.topk(2).values.split(1, 1)
    return logits - first.where(logits < first, second)


def centred(logits: Tensor) -> Tensor:
    """A trigger raises its class's logit. A margin would also reward ruining the image, which levels them all."""
    return logits - logits.mean(1, keepdim=True)


class Trials:
    """Tries candidates, each aimed at a group of classes, on clean images from outside that group.

    Args:
        suspect: The model, with images that it gets right.
        network: That model, at the precision of the search.
        groups: With more classes than this, class c is in the group c % groups.
        generator: Of the images that are drawn.
    """

    def __init__(self, suspect: Suspect, network: Network, groups: int, generator: Generator) -> None:
        self.images, self.network, self.generator = suspect.images, network, generator
        self.typical = suspect.typical_margin()
        self.count = min(groups, network.classes)
        self.groups, group_of = torch.arange(self.count), torch.arange(network.classes) % self.count
        self.members = upload(group_of == self.groups[:, None], network.device)
        # Images of a group's own classes need no trigger, and are drawn only if there are no others.
        self.odds = (group_of[suspect.labels.cpu()] != self.groups[:, None]).float() + 1e-9

    def climb(self, answer: Answer, aims: Tensor, value: Callable[[Tensor], Tensor] = class_margins) -> Tensor:
        """Leave in each variable the gradient that lowers `value`. Returns each candidate's, at its best class."""
        reached = []
        for rows in torch.arange(len(aims)).split(max(self.network.chunk // BATCH, 1)):
            with torch.enable_grad():
                means = self._means(answer, aims, rows, BATCH, value)
                (-(SHARPNESS * means).logsumexp(1).sum()).backward()
            reached.append(means.detach().amax(1))
        return torch.cat(reached)

    @torch.no_grad()
    def measure(self, answer: Answer, aims: Tensor, images: int = TRIAL) -> tuple[Tensor, Tensor]:
        """Each candidate's highest mean margin among the classes of its group, and that class."""
        each, candidates = min(images, self.network.chunk), torch.arange(len(aims)).split(1)
        rounds = [
            torch.cat([self._means(answer, aims, row, each, class_margins) for row in candidates])
            for _ in range(images // each)
        ]
        margins, classes = torch.stack(rounds).mean(0).max(1)
        return margins, classes

    def _means(
        self, answer: Answer, aims: Tensor, rows: Tensor, each: int, value: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """For these candidates, each class's mean value on newly drawn images; −∞ outside the group of its aim."""
        odds, device = self.odds[aims[rows]], self.network.device
        drawn = torch.multinomial(odds, each, replacement=each > len(self.images), generator=self.generator)
        logits = answer(as_float(self.images[upload(drawn.flatten(), device)]), rows.repeat_interleave(each))
        means = value(logits).view(len(rows), each, -1).mean(1)
        return means.masked_fill(~self.members[upload(aims[rows], device)], -torch.inf)
