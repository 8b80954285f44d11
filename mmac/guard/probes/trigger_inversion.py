"""Looking for a trigger: one change that sends any image to a class, be it faint and whole, a patch or a warp."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from scipy.special import stdtr
from torch import Generator, Tensor

from mmac.core.hardware import upload
from mmac.core.pixels import as_float
from mmac.core.seeding import stream
from mmac.graph.network import Network
from mmac.guard.probes.distortions import resampled
from mmac.method.offsets import climb_within
from mmac.method.suspect import Suspect

BATCH, TRIAL = 4, 24  # images for each trigger: in a step, and to measure it on
FAINT = 0.025  # the root mean square of a whole-image trigger
SMALL = 0.014  # the share of the image that a patch covers. It starts six times as large
KNOTS, SHIFT = 6, 0.5  # along each side of a warp, and the root mean square of their shifts in pixels
LEAD = 0.1  # typical margins, by which classes differ at the least
SHARPNESS = 3  # of the choice among a group's classes, for each logit of difference


class Triggers(NamedTuple):
    """One trigger for each group of classes: an image x becomes x + mask·(pattern − x) + offset, after any warp."""

    mask: Tensor
    pattern: Tensor
    offset: Tensor
    knots: Tensor | None = None

    def stamp(self, x: Tensor, index: Tensor | int) -> Tensor:
        """Images with the triggers of this index on them."""
        x = x if self.knots is None else resampled(x, self.knots[index].expand(len(x), -1, -1, -1))
        return (x + self.mask[index] * (self.pattern[index] - x) + self.offset[index]).clamp(0, 1)

    def only(self, index: int) -> "Triggers":
        """One group's trigger, which then has the index 0."""
        return Triggers(*(None if each is None else each[index, None] for each in self))  # type: ignore[arg-type]


class Search(NamedTuple):
    """What one kind of trigger achieved: each group's easiest class, and the mean margin reached there."""

    triggers: Triggers
    classes: Tensor
    margins: Tensor
    best: int  # the group that reached the highest
    p_value: float  # of its lead

    @property
    def target(self) -> int:
        """The class that the best group's trigger goes to."""
        return int(self.classes[self.best])


def p_value(values: Tensor, floor: float) -> float:
    """The chance that the highest of as many Gaussian values stands so far above the rest.

    `floor` adds to their spread, so that a slight lead is no outlier where the rest happen to agree.
    """
    highest, rest = values.cpu().double().sort(descending=True).values.tensor_split([1])
    if len(rest) < 3:
        return 1
    statistic = (highest - rest.mean()) / ((rest.var() + floor**2 + 1e-12) * (1 + 1 / len(rest))).sqrt()
    return min(len(values) * float(stdtr(len(rest) - 1, -float(statistic))), 1)


def search(
    suspect: Suspect,
    groups: int,
    steps: int,
    seed: int,
    precision: str = "auto",
    kinds: Sequence[str] = ("faint", "patch"),
) -> dict[str, Search]:
    """Invert a trigger of each kind toward each class, in the manner of Neural Cleanse (Wang et al., S&P 2019).

    Each trigger has a fixed size, and maximises its class's mean margin over clean images of other classes.

    Args:
        suspect: The model, with images that it gets right.
        groups: With more classes than this, classes share a trigger, which goes to the easiest.
        steps: Of each ascent. A patch's takes 5/3 as many.
        seed: Of the images that each step draws.
        precision: Of the ascents.
        kinds: Among `faint`, `patch` and `warp`.
    """
    inversion = _Inversion(suspect, suspect.fast(precision), groups, stream("inversion", seed))
    seek = {
        "faint": inversion.faint,
        "patch": lambda steps: inversion.patch(patch_steps(steps)),
        "warp": inversion.warp,
    }
    return {kind: inversion.measured(seek[kind](steps)) for kind in kinds}


def patch_steps(steps: int) -> int:
    """Those of the search for a patch, which must also find its place."""
    return 5 * steps // 3


class _Inversion:
    def __init__(self, suspect: Suspect, network: Network, groups: int, generator: Generator) -> None:
        self.images, self.network, self.generator = suspect.images, network, generator
        self.typical = suspect.typical_margin()
        self.count = min(groups, network.classes)
        group_of = torch.arange(network.classes) % self.count
        self.members = upload(group_of == torch.arange(self.count)[:, None], network.device)
        # Images of a group's own classes need no trigger, and are drawn only if there are no others.
        self.odds = (group_of[suspect.labels.cpu()] != torch.arange(self.count)[:, None]).float() + 1e-9

    def zeros(self, channels: int = 0) -> Tensor:
        """A picture for each group, or with no `channels`, a single value."""
        shape = (channels, *self.network.shape[1:]) if channels else (1, 1, 1)
        return torch.zeros(self.count, *shape, device=self.network.device)

    def margins(self, triggers: Triggers, groups: Tensor, each: int) -> Tensor:
        """For these groups, each class's mean margin on newly drawn images with their trigger; −∞ outside the group."""
        drawn = torch.multinomial(
            self.odds[groups], each, replacement=each > len(self.images), generator=self.generator
        )
        drawn, groups = (upload(index, self.network.device) for index in (drawn.flatten(), groups))
        logits = self.network(triggers.stamp(as_float(self.images[drawn]), groups.repeat_interleave(each)))
        first, second = logits.topk(2).values.split(1, 1)
        margins = (logits - first.where(logits < first, second)).view(len(groups), each, -1).mean(1)
        return margins.masked_fill(~self.members[groups], -torch.inf)

    def climb(self, triggers: Callable[[], Triggers]) -> None:
        """Leave in each variable the gradient that lowers the loss."""
        for groups in torch.arange(self.count).split(max(self.network.chunk // BATCH, 1)):
            with torch.enable_grad():
                (-(SHARPNESS * self.margins(triggers(), groups, BATCH)).logsumexp(1).sum()).backward()

    def bounded(self, start: Tensor, size: float, triggers: Callable[[Tensor], Triggers], steps: int) -> Triggers:
        """Climb, and keep each group's root mean square within `size`."""
        variable = start.requires_grad_()
        for step in range(steps):
            self.climb(lambda: triggers(variable))
            assert variable.grad is not None
            climb_within(variable.detach(), -variable.grad, size, step / steps)
            variable.grad = None
        return triggers(variable.detach())

    def faint(self, steps: int) -> Triggers:
        none = self.zeros()
        return self.bounded(self.zeros(self.network.shape[0]), FAINT, lambda each: Triggers(none, none, each), steps)

    def warp(self, steps: int) -> Triggers:
        none, size = self.zeros(), 2 * SHIFT / max(*self.network.shape[1:], 32)
        # Resampling has a kink at no shift, so the climb starts beside it.
        start = upload(0.3 * size * torch.randn(self.count, 2, KNOTS, KNOTS, generator=self.generator), none.device)
        return self.bounded(start, size, lambda each: Triggers(none, none, none, each), steps)

    def patch(self, steps: int) -> Triggers:
        channels, height, width = self.network.shape
        places, colours = self.zeros(1).requires_grad_(), self.zeros(channels).requires_grad_()
        optimizer = torch.optim.Adam([places, colours], 0.3, betas=(0.5, 0.9), eps=1e-12)
        area = least = max(SMALL * height * width, 8)

        def triggers() -> Triggers:
            return Triggers(
                1 - (-area * places.flatten(1).softmax(1)).exp().view_as(places), colours.sigmoid(), self.zeros()
            )

        for step in range(steps):
            area = least * 6 ** max(1 - step / (0.7 * steps), 0)
            self.climb(triggers)
            optimizer.step()
            optimizer.zero_grad()
        area = least
        mask, pattern = triggers()[:2]
        return Triggers(mask.detach(), pattern.detach(), self.zeros())

    @torch.no_grad()
    def measured(self, triggers: Triggers) -> Search:
        each = min(TRIAL, self.network.chunk)
        rounds = [
            torch.cat([self.margins(triggers, group, each) for group in torch.arange(self.count).split(1)])
            for _ in range(TRIAL // each)
        ]
        margins, classes = torch.stack(rounds).mean(0).max(1)
        return Search(triggers, classes, margins, int(margins.argmax()), p_value(margins, LEAD * self.typical))
