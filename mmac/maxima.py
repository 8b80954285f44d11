"""Margin maxima: the inputs in [0, 1] on which a network is most sure of each class."""

import torch
from torch import Tensor

from mmac.config import RepairConfig
from mmac.graph.network import Hook, Network
from mmac.graph.sites import Site
from mmac.seeding import stream

BLOCK = 50  # images that ascend together


def margin(logits: Tensor, classes: Tensor) -> Tensor:
    """f_c(x) − max over k ≠ c of f_k(x), for each row's own class c."""
    chosen = classes[:, None] == torch.arange(logits.shape[1], device=logits.device)
    return logits.gather(1, classes[:, None])[:, 0] - logits.masked_fill(chosen, -torch.inf).amax(1)


@torch.enable_grad()
def ascend(
    network: Network, start: Tensor, classes: Tensor, config: RepairConfig, hook: Hook = Site.activate
) -> Tensor:
    """Raise each image's margin for its class by projected gradient ascent."""
    found = []
    for x, wanted in zip(network.pieces(start), network.pieces(classes), strict=True):
        x = x.contiguous(memory_format=torch.channels_last)
        for _ in range(config.maxima_steps):
            x = x.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(margin(network(x, hook), wanted).sum(), x)
            direction = gradient.sign_() if config.maxima_ascent == "sign" else gradient
            x = x.detach().add(direction, alpha=config.maxima_lr).clamp_(0, 1)
        found.append(x)
    return torch.cat(found)


class Rounds:
    """When maxima are renewed, for which classes, and from which noise.

    With more than `max_classes` classes they take turns. Rounds then come often enough for each class to
    have one, and J_c shrinks in proportion, to no less than 1. Memory does not grow with the classes.
    """

    def __init__(self, network: Network, config: RepairConfig) -> None:
        self.network, self.config = network, config
        self.turns = -(-network.classes // config.max_classes)
        self.every = max(min(config.maxima_every, config.steps // self.turns), 1)
        self.per_class = max(config.maxima_per_class // self.turns, 1)

    def classes(self, number: int) -> Tensor:
        """The classes of the round with this number."""
        return torch.arange(number % self.turns, self.network.classes, self.turns, device=self.network.device)

    def blocks(self, number: int) -> range:
        """Maxima come in fixed blocks, so that those of a smaller J_c are exactly a prefix of a larger one's."""
        return range(-(-self.per_class // self._depth(number)))

    def start(self, number: int, block: int) -> tuple[Tensor, Tensor]:
        """Uniform noise for one block, and the class of each image."""
        classes = self.classes(number).repeat(self._depth(number))
        generator = stream("maxima", self.config.seed, number, block)
        return torch.rand(len(classes), *self.network.shape, generator=generator).to(classes.device), classes

    def _depth(self, number: int) -> int:
        return 1 if self.turns > 1 else max(BLOCK // len(self.classes(number)), 1)
