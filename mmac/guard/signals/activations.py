"""What the signals read: one pass through the original network, and the other networks' logits."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mmac.core.hardware import exact
from mmac.core.pixels import as_float
from mmac.graph.network import Network
from mmac.graph.norms import Norm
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
        variances: For each late BatchNorm, each channel's `Norm.variances`.
    """

    images: Tensor
    logits: Tensor
    peaks: list[Tensor]
    means: list[Tensor]
    features: Tensor
    bounded: Tensor | None = None
    repaired: Tensor | None = None
    variances: Sequence[Tensor] = ()

    @property
    def classes(self) -> Tensor:
        """The original network's answers."""
        return self.logits.argmax(1)

    def take(self, index: Tensor) -> "Activations":
        """What the original network made of some of the images."""
        peaks, means, variances = ([x[index] for x in each] for each in (self.peaks, self.means, self.variances))
        return Activations(
            self.images[index], self.logits[index], peaks, means, self.features[index], variances=variances
        )


def last_third(sites: int) -> int:
    """The first of the sites whose means a signal reads."""
    return 2 * sites // 3


def observe(network: Network, x: Tensor, first_mean: int = 0, with_variances: bool = True) -> Activations:
    """Run one batch of float images through the original network. Sites before `first_mean` get empty means."""
    peaks, means, variances, tapped, none = [], [], [], list[Tensor](), x.new_empty(x.shape[0], 0)

    def measure(norm: Norm, y: Tensor) -> Tensor:
        variances.append(norm.variances(y))
        return y

    def record(site: Site, activation: Tensor) -> Tensor:
        activation, axes = site.activate(activation), site.other_axes
        peaks.append(activation.amax(axes) if axes else activation.clone())
        means.append(none if site.index < first_mean else activation.mean(axes) if axes else peaks[-1])
        return activation

    logits = network(x, record, tapped.append, measure if with_variances else None)
    return Activations(x, logits, peaks, means, tapped[0] if tapped else means[-1], variances=variances)


@torch.no_grad()
def observe_all(network: Network, images: Tensor) -> Activations:
    """`observe` for any number of images, without gradients."""
    with exact(network.device):
        parts = [observe(network, as_float(part))[1:] for part in network.pieces(images)]
    logits, peaks, means, features, _, _, variances = zip(*parts, strict=True)
    peak, mean, variance = ([torch.cat(x) for x in zip(*each, strict=True)] for each in (peaks, means, variances))
    return Activations(images, torch.cat(logits), peak, mean, torch.cat(features), variances=variance)
