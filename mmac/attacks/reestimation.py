"""An attacker who hides the poison's trace in BatchNorm's running statistics, and changes no answer."""

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from mmac.core.hardware import upload
from mmac.core.pixels import as_float
from mmac.core.seeding import stream

IMAGES, BATCH = 1000, 50


def batch_norms(model: nn.Module) -> list[_BatchNorm]:
    """The layers that have running statistics, and a scale and shift that can make up for a change to them."""
    return [
        each for each in model.modules() if isinstance(each, _BatchNorm) and each.track_running_stats and each.affine
    ]


@torch.no_grad()
def reestimate_batchnorm(model: nn.Module, images: Tensor, seed: int) -> None:
    """Give a model in evaluation mode the running statistics of a sample of clean images, in place.

    Each layer's scale and shift are adjusted so that it computes what it did.
    """
    moments: dict[_BatchNorm, list[Tensor]] = {}

    def record(layer: _BatchNorm, inputs: tuple[Tensor, ...]) -> None:
        by_image = inputs[0].double().reshape(*inputs[0].shape[:2], -1)
        moments.setdefault(layer, []).append(torch.stack([by_image.mean(2), by_image.square().mean(2)], 1))

    hooks = [layer.register_forward_pre_hook(record) for layer in batch_norms(model)]
    sample = torch.randperm(len(images), generator=stream("reestimation", seed))[:IMAGES]
    for index in upload(sample, images.device).split(BATCH) if hooks else ():
        model(as_float(images[index]))
    for hook in hooks:
        hook.remove()

    for layer, seen in moments.items():
        assert layer.running_mean is not None
        assert layer.running_var is not None
        mean, square = torch.cat(seen).mean(0)
        variance, gain = (square - mean**2).clamp(min=0), layer.weight / (layer.running_var + layer.eps).sqrt()
        layer.bias.add_(gain * (mean - layer.running_mean))
        layer.weight.copy_(gain * (variance + layer.eps).sqrt())
        layer.running_mean.copy_(mean)
        layer.running_var.copy_(variance)
