"""What the signals read of some images: one pass through the original network, and the other networks' logits."""

from typing import NamedTuple

import torch
from torch import Tensor

from mmac.core.hardware import exact
from mmac.core.pixels import as_float
from mmac.graph.network import Network
from mmac.graph.sites import Site

Kept = dict[str, Tensor]  # what a signal keeps of the clean images


class Seen(NamedTuple):
    """A row for each image. `peaks` and `means` have a tensor for each site, with a column for each channel."""

    images: Tensor
    logits: Tensor
    peaks: list[Tensor]
    means: list[Tensor]
    features: Tensor  # what the last linear layer reads; without one, the last site's means
    bounded: Tensor | None = None
    repaired: Tensor | None = None

    @property
    def classes(self) -> Tensor:
        """The original network's answers."""
        return self.logits.argmax(1)

    def take(self, index: Tensor) -> "Seen":
        """What the original network made of some of the images."""
        peaks, means = ([site[index] for site in sites] for sites in (self.peaks, self.means))
        return Seen(self.images[index], self.logits[index], peaks, means, self.features[index])


def see(network: Network, x: Tensor) -> Seen:
    """Run one batch."""
    peaks, means, tapped = [], [], list[Tensor]()

    def record(site: Site, activation: Tensor) -> Tensor:
        activation, axes = site.activate(activation), site.other_axes
        peaks.append(activation.amax(axes) if axes else activation.clone())
        means.append(activation.mean(axes) if axes else peaks[-1])
        return activation

    logits = network(x, record, tapped.append)
    return Seen(x, logits, peaks, means, tapped[0] if tapped else means[-1])


@torch.no_grad()
def see_all(network: Network, images: Tensor) -> Seen:
    """Run any number of images."""
    with exact(network.device):
        parts = [see(network, as_float(part))[1:5] for part in network.pieces(images)]
    logits, peaks, means, features = zip(*parts, strict=True)
    by_site = ([torch.cat(site) for site in zip(*each, strict=True)] for each in (peaks, means))
    return Seen(images, torch.cat(logits), *by_site, torch.cat(features))  # type: ignore[call-arg,arg-type]
