"""Exciting the channels that varied more in training than clean images explain, to see which class they serve."""

import torch
from torch import Generator, Tensor

from mmac.core.hardware import upload
from mmac.core.pixels import as_float
from mmac.graph.network import Network, NormHook
from mmac.graph.norms import Norm, by_channel
from mmac.guard.probes.trials import centred
from mmac.guard.signals.activations import observe_all
from mmac.guard.signals.variance import explained_variances
from mmac.method.suspect import Suspect

MOST = 4  # times the explained variance, up to which an excess counts
EXCITED = 48  # images that the channels are excited on


@torch.no_grad()
def excitations(suspect: Suspect, network: Network, generator: Generator) -> dict[str, Tensor]:
    """By probe, how far each class's logit rises, in typical margins. A model without BatchNorm has none.

    Under `variance gain` each channel is amplified by its excess. Under `variance offset` it is raised by that, which
    also wakes a channel that no clean image reaches. `network` is the suspect's, at any precision.
    """
    if not network.norms:
        return {}
    explained = explained_variances(observe_all(network, suspect.images).variances, suspect.labels)
    excess = {
        norm: (each.quantile(0.5) / each).clamp(1, MOST) for norm, each in zip(network.norms, explained, strict=True)
    }
    picks = torch.randperm(len(suspect.images), generator=generator)[:EXCITED]
    pieces = network.pieces(suspect.images[upload(picks, network.device)])

    def amplified(norm: Norm, y: Tensor) -> Tensor:
        shift = by_channel(norm.shift, y)
        return (shift + (y - shift) * by_channel(excess[norm] ** 1.5, y)).to(y.dtype)

    def raised(norm: Norm, y: Tensor) -> Tensor:
        return (y + by_channel((excess[norm] - 1) * norm.scale, y)).to(y.dtype)

    def mean_logits(hook: NormHook | None) -> Tensor:
        return centred(torch.cat([network(as_float(x), norm=hook) for x in pieces])).mean(0)

    plain, typical = mean_logits(None), suspect.typical_margin()
    hooks = {"variance gain": amplified, "variance offset": raised}
    return {name: (mean_logits(hook) - plain) / typical for name, hook in hooks.items()}
