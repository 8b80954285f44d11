"""Looking for a trigger: one change that sends any image to a class, be it faint and whole, a patch or a warp."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mmac.core.hardware import upload
from mmac.core.seeding import stream
from mmac.guard.probes.distortions import resampled
from mmac.guard.probes.transformations import Transformations
from mmac.guard.probes.trials import LEAD, Answer, Trials, p_value
from mmac.method.offsets import climb_within
from mmac.method.suspect import Suspect

FAINT = 0.025  # the root mean square of a whole-image trigger
SMALL = 0.014  # the share of the image that a patch covers. It starts six times as large
KNOTS, SHIFT = 6, 0.5  # along each side of a warp, and the root mean square of their shifts in pixels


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

    triggers: Triggers | Transformations
    classes: Tensor
    margins: Tensor
    best: int  # the group that reached the highest
    p_value: float  # of its lead

    @property
    def target(self) -> int:
        """The class that the best group's trigger goes to."""
        return int(self.classes[self.best])


def summarised(triggers: Triggers | Transformations, classes: Tensor, margins: Tensor, typical: float) -> Search:
    """A search's result, with the test of its best group's lead. `typical` is the model's typical margin."""
    return Search(triggers, classes, margins, int(margins.argmax()), p_value(margins, LEAD * typical))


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


class _Inversion(Trials):
    def zeros(self, channels: int = 0) -> Tensor:
        """A picture for each group, or with no `channels`, a single value."""
        shape = (channels, *self.network.shape[1:]) if channels else (1, 1, 1)
        return torch.zeros(self.count, *shape, device=self.network.device)

    def answer(self, triggers: Callable[[], Triggers]) -> Answer:
        return lambda x, rows: self.network(triggers().stamp(x, upload(rows, x.device)))

    def bounded(self, start: Tensor, size: float, triggers: Callable[[Tensor], Triggers], steps: int) -> Triggers:
        """Climb, and keep each group's root mean square within `size`."""
        variable = start.requires_grad_()
        for step in range(steps):
            self.climb(self.answer(lambda: triggers(variable)), self.groups)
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
            self.climb(self.answer(triggers), self.groups)
            optimizer.step()
            optimizer.zero_grad()
        area = least
        mask, pattern = triggers()[:2]
        return Triggers(mask.detach(), pattern.detach(), self.zeros())

    def measured(self, triggers: Triggers) -> Search:
        margins, classes = self.measure(self.answer(lambda: triggers), self.groups)
        return summarised(triggers, classes, margins, self.typical)
