"""Margin maxima that any clean image can be turned into: one offset for each class, added to the whole image.

A trigger is one change that works on every image, and so is such an offset. An ascent of a single image's own mostly
finds what is peculiar to that image.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from mmac.core.hardware import upload, upload_all
from mmac.core.pixels import as_float
from mmac.core.seeding import stream
from mmac.graph.network import Network
from mmac.method.config import BoundsConfig
from mmac.method.maxima import margin, timetable

IMAGES = 3  # of each class's offset, in a step of the ascent. J_c has no say, so that all trials share the offsets
EARLY = 0.25  # share of the ascent whose offsets are too rough to use


def climb_within(pictures: Tensor, slope: Tensor, size: float, done: float) -> None:
    """One step in place, shorter as the share `done` grows, that leaves each root mean square within `size`."""
    pictures.add_(size / 2 * (1 - 0.8 * done) * slope / _size(slope))
    pictures.mul_((size / _size(pictures)).clamp(max=1))


def _size(pictures: Tensor) -> Tensor:
    return pictures.square().mean((1, 2, 3), keepdim=True).sqrt() + 1e-12


class Offsets:
    """The ascent to each class's offset, and batches of clean images that carry one."""

    def __init__(self, network: Network, images: Tensor, labels: Tensor, config: BoundsConfig) -> None:
        self.network, self.images, self.config = network, images, config
        self.rounds = timetable(config, network.classes).rounds
        # Images of an offset's own class need none, and are drawn only if there are no others.
        self.odds = (labels.cpu() != torch.arange(network.classes)[:, None]).float() + 1e-9

    @torch.enable_grad()
    def ascend(self) -> Tensor:
        """Each class's offset at the end of each round. A round has `maxima_steps` steps, on new images each."""
        network, config = self.network, self.config
        generator, steps = stream("offsets", config.seed), self.rounds * config.maxima_steps
        offsets, found = torch.zeros(network.classes, *network.shape, device=network.device), []
        classes = torch.arange(network.classes).repeat_interleave(IMAGES)
        for step in range(steps):
            slopes: list[Tensor] = []
            for part in network.pieces(classes):
                on_device = upload(part, network.device)
                own = offsets[on_device].requires_grad_()
                logits = network(self._carrying(own, upload(self._draw(part, generator), network.device)))
                slopes += torch.autograd.grad(margin(logits, on_device).sum(), own)
            climb_within(offsets, torch.cat(slopes).unflatten(0, (-1, IMAGES)).sum(1), config.offset_size, step / steps)
            if (step + 1) % config.maxima_steps == 0:
                found.append(offsets.clone())
        return torch.stack(found[int(EARLY * self.rounds) :])

    def batches(self, found: Tensor, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield images and their offsets' classes for ever. The classes take turns, each with any of its offsets."""
        generator = stream("carriers", self.config.seed)

        def draw(first: int) -> Tensor:
            classes = torch.arange(first, first + size) % self.network.classes
            rounds = torch.randint(len(found), classes.shape, generator=generator)
            return torch.stack([rounds, classes, self._draw(classes, generator)])

        draws = map(draw, itertools.count(0, size))
        while True:  # a whole repair's are uploaded at once
            for rounds, classes, drawn in upload_all(itertools.islice(draws, self.config.steps), found.device):
                yield self._carrying(found[rounds, classes], drawn), classes

    def _draw(self, classes: Tensor, generator: Generator) -> Tensor:
        return torch.multinomial(self.odds[classes], 1, generator=generator)[:, 0]

    def _carrying(self, offsets: Tensor, drawn: Tensor) -> Tensor:
        return (as_float(self.images[drawn]) + offsets).clamp(0, 1)
