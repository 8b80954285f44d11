"""Looking for a backdoor inside the network: a small change to whole channels that sends any image to a class.

It assumes nothing about how the trigger looks. A backdoor is a short path from some channels to its target, as ANP
(Wu and Wang, NeurIPS 2021) and ABS (Liu et al., CCS 2019) observe, so the target needs the smallest change.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mmac.core.hardware import upload
from mmac.graph.network import Hook
from mmac.graph.sites import Site
from mmac.guard.probes.trials import Ease, Trials

SIZE = 0.05  # the root mean square of a change, at the start
GOAL = -0.3  # typical margins. The size follows it for the median class, so that it suits any network
SAMPLE = 32  # images that each site's deviation is read from


class Perturbation(NamedTuple):
    """Where a change is made, in shares of the depth, and how: from the site, its input, the change, its deviation."""

    start: float
    end: float
    apply: Callable[[Site, Tensor, Tensor, Tensor], Tensor]


PERTURBATIONS = {
    "gains": Perturbation(0, 0.66, lambda site, x, change, _: site.activate(x) * (1 + change)),
    "biases": Perturbation(0, 0.8, lambda site, x, change, unit: site.activate(x + unit * change)),
    "late offsets": Perturbation(0.66, 0.9, lambda site, x, change, unit: site.activate(x) + unit * change),
}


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


def perturb_channels(trials: Trials, steps: int) -> tuple[dict[str, Ease], Shortcuts]:
    """How far each of `PERTURBATIONS`, of one size for every group of classes, takes images; and the late offsets."""
    deviations = []

    def record(site: Site, x: Tensor) -> Tensor:
        x = site.activate(x)
        deviations.append(x.var([0, *site.other_axes], correction=0).mean().sqrt())
        return x

    trials.network.logits(trials.images[: min(SAMPLE, trials.network.chunk)], record)
    found = {name: _ascend(trials, each, deviations, steps) for name, each in PERTURBATIONS.items()}
    ease, changes = found["late offsets"]
    offsets = {site.index: deviations[site.index].float() * change for site, change in changes.items()}
    return {name: ease for name, (ease, _) in found.items()}, Shortcuts(offsets, ease.classes)


def _per_image(site: Site, values: Tensor, x: Tensor) -> Tensor:
    """A value for each image and channel, in the type of `x` and ready to be broadcast over it."""
    return values.view(len(x), *(-1 if axis == site.axis else 1 for axis in range(1, x.ndim))).to(x.dtype)


def _ascend(
    trials: Trials, perturbation: Perturbation, deviations: list[Tensor], steps: int
) -> tuple[Ease, dict[Site, Tensor]]:
    network, depth = trials.network, len(trials.network.sites)
    sites = network.sites[(first := int(perturbation.start * depth)) : max(int(perturbation.end * depth), first + 1)]
    widths = [site.channels for site in sites]
    changes = torch.zeros(trials.count, sum(widths), device=network.device, requires_grad=True)

    def answer(x: Tensor, rows: Tensor) -> Tensor:
        own = dict(zip(sites, changes[upload(rows, x.device)].split(widths, 1), strict=True))

        def hook(site: Site, x: Tensor) -> Tensor:
            if site not in own:
                return site.activate(x)
            return perturbation.apply(site, x, _per_image(site, own[site], x), deviations[site.index])

        return network(x, hook)  # type: ignore[no-any-return]

    size = changes.new_full((), SIZE)
    for step in range(steps):
        reached, left = trials.climb(answer, trials.groups).quantile(0.5) / trials.typical, 1 - step / steps
        size = size * (left * (0.6 * (GOAL - reached)).clamp(-0.4, 0.4)).exp()
        assert changes.grad is not None
        changes.detach().copy_(size * _unit(changes.detach() - size * (0.18 + 0.42 * left) * _unit(changes.grad)))
        changes.grad = None
    margins, classes = trials.measure(answer, trials.groups)
    return Ease(margins / trials.typical, classes), dict(zip(sites, changes.detach().split(widths, 1), strict=True))


def _unit(rows: Tensor) -> Tensor:
    """Each row at a root mean square of 1."""
    return rows / (rows.square().mean(1, keepdim=True).sqrt() + 1e-12)
