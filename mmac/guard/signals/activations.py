"""What the signals read: one pass through the original network, and the other networks' logits."""

from typing import NamedTuple

import torch
from torch import Tensor

from mmac.core.hardware import exact
from mmac.core.pixels import as_float
from mmac.graph.network import Network
from mmac.graph.sites import Site


class Activations(NamedTuple):
    """Some images and what the networks make of them, with a row for each image.

    Attributes:
        images: As bytes or floats.
        logits: The original network's.
        peaks: For each site, the highest activation of each channel.
        means: For each site, the mean activation of each channel.
        features: What the last linear layer reads; without one, the last site's means.
        bounded: The logits under the bounds, if a signal reads them.
        repaired: The student's logits, once there is a student.
    """

    images: Tensor
    logits: Tensor
    peaks: list[Tensor]
    means: list[Tensor]
    features: Tensor
    bounded: Tensor | None = None
    repaired: Tensor | None = None

    @property
    def classes(self) -> Tensor:
        """The original network's answers."""
        return self.logits.argmax(1)

    def take(self, index: Tensor) -> "Activations":
        """What the original network made of some of the images."""
        peaks, means = ([site[index] for site in sites] for sites in (self.peaks, self.means))
        return Activations(self.images[index], self.logits[index], peaks, means, self.features[index])


def last_third(sites: int) -> int:
    """The first of the sites whose means a signal reads."""
    return 2 * sites // 3


def observe(network: Network, x: Tensor, first_mean: int = 0) -> Activations:
    """Run one batch of float images through the original network. Sites before `first_mean` get empty means."""
    peaks, means, tapped, none = [], [], list[Tensor](), x.new_empty(x.shape[0], 0)

    def record(site: Site, activation: Tensor) -> Tensor:
        activation, axes = site.activate(activation), site.other_axes
        peaks.append(activation.amax(axes) if axes else activation.clone())
        means.append(none if site.index < first_mean else activation.mean(axes) if axes else peaks[-1])
        return activation

    logits = network(x, record, tapped.append)
    return Activations(x, logits, peaks, means, tapped[0] if tapped else means[-1])


@torch.no_grad()
def observe_all(network: Network, images: Tensor) -> Activations:
    """`observe` for any number of images, without gradients."""
    with exact(network.device):
        parts = [observe(network, as_float(part))[1:5] for part in network.pieces(images)]
    logits, peaks, means, features = zip(*parts, strict=True)
    by_site = ([torch.cat(site) for site in zip(*each, strict=True)] for each in (peaks, means))
    return Activations(images, torch.cat(logits), *by_site, torch.cat(features))  # type: ignore[call-arg,arg-type]
