"""Looking for shortcuts inside the network: small offsets to late channels that send any image to a class.

They assume nothing about how a trigger looks. A backdoor is a short path from some channels to its target, as ANP
(Wu and Wang, NeurIPS 2021) and ABS (Liu et al., CCS 2019) observe, so the target's shortcut tends to take that path.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mmac.core.hardware import upload
from mmac.graph.network import Hook
from mmac.graph.sites import Site
from mmac.guard.probes.trials import Trials, centred, class_margins

START, END = 0.66, 0.9  # the shares of the depth between which the channels lie
SIZE = 0.05  # the root mean square of a change at the start, in each site's deviations
GOAL = -0.3  # typical margins. The size follows it for the median class, so that it suits any network
SAMPLE = 32  # images that each site's deviation is read from


class Shortcuts(NamedTuple):
    """For each group of classes, the offsets to late channels that take images toward it.

    Attributes:
        offsets: By the index of a site, a row for each group and a column for each channel.
        classes: The class that each group's offsets go to.
    """

    offsets: Mapping[int, Tensor]
    classes: Tensor

    def hook(self, inner: Hook, amounts: Tensor) -> Hook:
        """`inner`, and then the offsets. `amounts` has a row for each image and a column for each group."""

        def shifted(site: Site, x: Tensor) -> Tensor:
            x = inner(site, x)
            return x + _per_image(site, amounts @ self.offsets[site.index], x) if site.index in self.offsets else x

        return shifted


def find_shortcuts(trials: Trials, steps: int) -> Shortcuts:
    """Climb offsets toward every group of classes. All have one size."""
    network, depth = trials.network, len(trials.network.sites)
    sites = network.sites[(first := int(START * depth)) : max(int(END * depth), first + 1)]
    widths, deviations = [site.channels for site in sites], _deviations(trials)
    changes = torch.zeros(trials.count, sum(widths), device=network.device, requires_grad=True)

    def offsets(rows: Tensor) -> dict[int, Tensor]:
        return {
            site.index: deviations[site.index] * each for site, each in zip(sites, rows.split(widths, 1), strict=True)
        }

    def answer(x: Tensor, rows: Tensor) -> Tensor:
        own = offsets(changes[upload(rows, x.device)])

        def hook(site: Site, x: Tensor) -> Tensor:
            x = site.activate(x)
            return x + _per_image(site, own[site.index], x) if site.index in own else x

        return network(x, hook)  # type: ignore[no-any-return]

    size = changes.new_full((), SIZE)
    for step in range(steps):
        reached, left = trials.climb(answer, trials.groups, _raised).quantile(0.5) / trials.typical, 1 - step / steps
        size = size * (left * (0.6 * (GOAL - reached)).clamp(-0.4, 0.4)).exp()
        assert changes.grad is not None
        changes.detach().copy_(size * _unit(changes.detach() - size * (0.18 + 0.42 * left) * _unit(changes.grad)))
        changes.grad = None
    return Shortcuts(offsets(changes.detach()), trials.measure(answer, trials.groups)[1])


def _raised(logits: Tensor) -> Tensor:
    """The margins, with the gradient of the centred logits added. A margin alone lets a distant class rise more."""
    own = centred(logits)
    return class_margins(logits) + own - own.detach()


def _deviations(trials: Trials) -> list[Tensor]:
    """For each site, the root of its channels' mean variance."""
    deviations = []

    def record(site: Site, x: Tensor) -> Tensor:
        x = site.activate(x)
        deviations.append(x.var([0, *site.other_axes], correction=0).mean().sqrt().float())
        return x

    trials.network.logits(trials.images[: min(SAMPLE, trials.network.chunk)], record)
    return deviations


def _per_image(site: Site, values: Tensor, x: Tensor) -> Tensor:
    """A value for each image and channel, in the type of `x` and ready to be broadcast over it."""
    return values.view(len(x), *(-1 if axis == site.axis else 1 for axis in range(1, x.ndim))).to(x.dtype)


def _unit(rows: Tensor) -> Tensor:
    """Each row at a root mean square of 1."""
    return rows / (rows.square().mean(1, keepdim=True).sqrt() + 1e-12)
