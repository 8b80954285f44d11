"""The distance of a vector from those of its class's clean images: one mean a class, and one shared correlation."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.guard.signals.seen import Kept

RANK = 128  # directions of correlation that are kept, so that memory is linear in the channels
PRIOR = 0.25  # images' worth by which a class's mean is drawn to the mean of all, which an unseen class gets


def learn(vectors: Sequence[Tensor], classes: Tensor, count: int, shrinkage: float = 0.2) -> Kept:
    """Fit a Gaussian to each of these matrices, whose rows are images of `classes`, of which there are `count`."""
    present, rows = classes.cpu().unique(return_inverse=True)
    kept = {"rows": torch.full((count,), len(present)).index_put((present,), torch.arange(len(present)))}
    members = F.one_hot(rows).float()
    sizes = members.sum(0)[:, None] + PRIOR
    for index, values in enumerate(_root(each.cpu().float()) for each in vectors):
        overall = values.mean(0, keepdim=True)
        totals = members.T @ values + PRIOR * overall
        # Each image is compared with its class's other images, as a new one will be.
        residuals = values - (totals[rows] - values) / (sizes[rows] - 1)
        spread = residuals.square().mean(0)
        scale = (spread + 0.01 * spread.sqrt().mean() ** 2 + 1e-8).rsqrt()  # silent channels get a floor
        _, singular, axes = torch.linalg.svd(residuals * scale / len(values) ** 0.5, full_matrices=False)
        # The inverse square root of (1 − s)·correlation + s·I, but for a factor, as I minus a part of low rank.
        damping = 1 - (1 + (1 - shrinkage) / shrinkage * singular[:RANK] ** 2).rsqrt()
        kept |= {
            f"{index}_centres": torch.cat([totals / sizes, overall]),
            f"{index}_scale": scale,
            f"{index}_axes": (axes[:RANK] * damping[:, None].sqrt()).contiguous(),
        }
    return {name: tensor.to(classes.device) for name, tensor in kept.items()}


def distances(vectors: Sequence[Tensor], classes: Tensor, kept: Kept) -> Tensor:
    """The logarithm of the squared Mahalanobis distance, with a column for each matrix."""
    rows, found = kept["rows"][classes], []
    for index, values in enumerate(vectors):
        residuals, axes = (
            (_root(values) - kept[f"{index}_centres"][rows]) * kept[f"{index}_scale"],
            kept[f"{index}_axes"],
        )
        found.append((residuals - residuals @ axes.T @ axes).square().mean(1))
    return (torch.stack(found, 1) + 1e-12).log()


def _root(values: Tensor) -> Tensor:
    """The signed square root, under which activations are nearer to Gaussian. Its slope at 0 is finite."""
    return values * (values.abs() + 1e-6).rsqrt()
