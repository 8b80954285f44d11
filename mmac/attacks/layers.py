"""A model's convolutions with their BatchNorms, for the attacks that edit weights."""

from itertools import pairwise

from torch import nn


def normalised_convolutions(model: nn.Module) -> list[tuple[nn.Conv2d, nn.BatchNorm2d]]:
    """Each convolution that a BatchNorm of its width follows, in the order of the modules."""
    leaves = [module for module in model.modules() if not list(module.children())]
    return [
        (conv, norm)
        for conv, norm in pairwise(leaves)
        if isinstance(conv, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d)
        if norm.num_features == conv.out_channels and norm.affine and norm.track_running_stats
    ]
