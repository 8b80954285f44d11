"""A class-conditional Gaussian, with one mean for each class and one shared, shrunk correlation."""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.aliases import moved_names
from mmac.guard.fitted import Fitted

__getattr__ = moved_names(__name__)

RANK = 128  # directions of correlation that are kept, so that memory is linear in the channels
PRIOR = 0.25  # images' worth by which a class's mean is drawn to the mean of all, which an unseen class gets


class TiedGaussian(Fitted):
    """The model of Lee et al. (NeurIPS 2018), on signed square roots, under which activations are nearer to Gaussian.

    Attributes:
        centres: A row for each group, and a last one for all together.
        scale: The inverse of each channel's deviation.
        axes: A, where I − AᵀA is the inverse square root of (1 − s)·correlation + s·I, but for a factor.
    """

    centres: Tensor
    scale: Tensor
    axes: Tensor

    def fit(self, vectors: Tensor, groups: Tensor, shrinkage: float = 0.2) -> Self:
        """Estimate the means and the correlation.

        Args:
            vectors: A row for each image.
            groups: Each image's class, numbered from 0 without gaps.
            shrinkage: s, the weight of the identity against the sample correlation.
        """
        values, groups = signed_root(vectors.cpu().float()), groups.cpu()
        members, overall = F.one_hot(groups).float(), values.mean(0, keepdim=True)
        sizes, totals = members.sum(0)[:, None] + PRIOR, members.T @ values + PRIOR * overall
        # Each image is compared with its class's other images, as a new one will be.
        residuals = values - (totals[groups] - values) / (sizes[groups] - 1)
        variance = residuals.square().mean(0)
        self.centres = torch.cat([totals / sizes, overall])
        self.scale = (variance + 0.01 * variance.sqrt().mean() ** 2 + 1e-8).rsqrt()  # silent channels get a floor
        _, singular, axes = torch.linalg.svd(residuals * self.scale / len(values) ** 0.5, full_matrices=False)
        damping = 1 - (1 + (1 - shrinkage) / shrinkage * singular[:RANK] ** 2).rsqrt()
        self.axes = (axes[:RANK] * damping[:, None].sqrt()).contiguous()
        return self.to(vectors.device)

    def distance(self, vectors: Tensor, groups: Tensor) -> Tensor:
        """The squared Mahalanobis distance of each row from its group's centre, divided by the channels."""
        residuals, axes = (signed_root(vectors) - self.centres[groups]) * self.scale, self.axes
        return (residuals - residuals @ axes.T @ axes).square().mean(1)

    def discriminant(self, shift: Tensor) -> Tensor:
        """The inverse covariance times a shift of the signed roots: the direction that best shows that shift."""
        whitened = shift * self.scale
        for _ in range(2):
            whitened = whitened - whitened @ self.axes.T @ self.axes
        return whitened * self.scale


def signed_root(values: Tensor) -> Tensor:
    """The square root of each magnitude, with its sign. Its slope at 0 is finite."""
    return values * (values.abs() + 1e-6).rsqrt()
