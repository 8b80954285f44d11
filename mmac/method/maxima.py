"""Margin maxima: the inputs in [0, 1] on which a network is most sure of each class."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.capture import CapturedStep
from mmac.core.hardware import upload
from mmac.core.pixels import as_float
from mmac.core.seeding import stream
from mmac.graph.network import Hook, Network
from mmac.graph.sites import Site
from mmac.method.config import BoundsConfig

BLOCK = 50  # images that ascend together, where offsets take no share


def margin(logits: Tensor, classes: Tensor) -> Tensor:
    """f_c(x) − max over k ≠ c of f_k(x), for each row's own class c."""
    chosen = classes[:, None] == torch.arange(logits.shape[1], device=logits.device)
    return logits.gather(1, classes[:, None])[:, 0] - logits.masked_fill(chosen, -torch.inf).amax(1)


def best_other(logits: Tensor, classes: Tensor) -> Tensor:
    """The highest class of each row but its own."""
    chosen = classes[:, None] == torch.arange(logits.shape[1], device=logits.device)
    return logits.masked_fill(chosen, -torch.inf).argmax(1)


class Start(NamedTuple):
    """Images to ascend from, with each one's class and step size, which may differ by pixel."""

    images: Tensor
    classes: Tensor
    rates: Tensor


def ascent_step(network: Network, config: BoundsConfig, hook: Hook = Site.activate) -> CapturedStep:
    """One step of projected gradient ascent on the margin, from a `Start`'s fields to the next images."""

    @torch.enable_grad()
    def step(x: Tensor, classes: Tensor, rates: Tensor) -> Tensor:
        x = x.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(margin(network(x, hook), classes).sum(), x)
        direction = gradient.sign_() if config.maxima_ascent == "sign" else gradient
        return x.detach().addcmul(direction, rates).clamp_(0, 1)

    return CapturedStep(step, network.device, "The ascent to the maxima")


def ascend(
    network: Network, start: Start, config: BoundsConfig, hook: Hook = Site.activate, step: CapturedStep | None = None
) -> Tensor:
    """Raise each image's margin for its class. Ascents that are given one `ascent_step` share its CUDA graph."""
    found, step = [], step or ascent_step(network, config, hook)
    for x, classes, rates in zip(*map(network.pieces, start), strict=True):
        x = x.contiguous(memory_format=torch.channels_last)
        for _ in range(config.maxima_steps):
            x = step(x, classes, rates)
        found.append(x)
    return torch.cat(found)


class Timetable(NamedTuple):
    """How a repair's maxima are spread over its steps."""

    turns: int  # groups of classes
    every: int  # steps in a round
    rounds: int
    per_class: int  # maxima that ascend by themselves, in a round
    batch: int  # the most of those in a step
    carriers: int  # clean images in a step that carry an offset
    block: int  # images that ascend together


def timetable(config: BoundsConfig, classes: int) -> Timetable:
    """Offsets take their share of J_c and of each step. Classes that take turns have too few steps for any."""
    turns = -(-classes // config.max_classes)
    every = max(min(config.maxima_every, config.steps // turns), 1)
    carriers = round(config.share_of_offsets * config.maxima_batch) if turns == 1 else 0
    batch = config.maxima_batch - carriers
    rest = batch / config.maxima_batch
    per_class = max(round(rest * config.maxima_per_class) // turns, 1) if batch else 0
    return Timetable(turns, every, -(-config.steps // every), per_class, batch, carriers, round(rest * BLOCK))


class Rounds:
    """When maxima are renewed, for which classes, and from which noise.

    With more than `max_classes` classes they take turns. Rounds then come often enough for each class to
    have one, and J_c shrinks in proportion, to no less than 1. Memory does not grow with the classes.
    """

    def __init__(self, network: Network, config: BoundsConfig) -> None:
        self.network, self.config = network, config
        self.table = timetable(config, network.classes)
        self.turns, self.every, self.per_class = self.table.turns, self.table.every, self.table.per_class
        self.ascent = ascent_step(network, config)  # on the unbounded network

    def classes(self, number: int) -> Tensor:
        """The classes of the round with this number."""
        return torch.arange(number % self.turns, self.network.classes, self.turns, device=self.network.device)

    def blocks(self, number: int) -> range:
        """Maxima come in fixed blocks, so that those of a smaller J_c are exactly a prefix of a larger one's."""
        return range(-(-self.per_class // self._depth(number)))

    def start(self, number: int, block: int, clean: Tensor) -> Start:
        """Where one block's ascent starts: uniform noise as in the paper, or near the clean images.

        Short ascents from clean images find the features that a faint, global trigger leans on. Those from
        noise end far from any real image, and miss them. Those that are held to a square find a patch's.
        """
        config, device = self.config, self.network.device
        classes = self.classes(number).repeat(self._depth(number))
        generator = stream("maxima", config.seed, number, block)
        noise = upload(torch.rand(len(classes), *self.network.shape, generator=generator), device)
        near = upload(torch.rand(len(classes), 1, 1, 1, generator=generator) < config.near_share, device)
        drawn = as_float(clean[upload(torch.randint(len(clean), classes.shape, generator=generator), device)])
        start = Start(drawn.where(near, noise), classes, torch.where(near, config.near_lr, config.maxima_lr))
        if config.maxima_patch:
            return start._replace(rates=start.rates * _squares(self.network, start, config.maxima_patch, generator))
        return start

    def _depth(self, number: int) -> int:
        return 1 if self.turns > 1 else max(self.table.block // len(self.classes(number)), 1)


@torch.enable_grad()
def _squares(network: Network, start: Start, side: int, generator: torch.Generator) -> Tensor:
    """A mask of one square for each image, drawn at random, but mostly where the margin has much to gain."""
    side, gains = min(side, *network.shape[1:]), []
    for x, classes in zip(network.pieces(start.images), network.pieces(start.classes), strict=True):
        (slope,) = torch.autograd.grad(margin(network(x := x.detach().requires_grad_()), classes).sum(), x)
        gains.append(F.avg_pool2d((slope * ((slope > 0).float() - x.detach())).sum(1, keepdim=True), side, 1))
    gain = torch.cat(gains)
    odds = gain.sqrt() * upload(torch.rand(gain.shape, generator=generator), gain.device)
    corner = odds == odds.amax((2, 3), keepdim=True)
    return F.max_pool2d(F.pad(corner.float(), [side - 1] * 4), side, 1)
