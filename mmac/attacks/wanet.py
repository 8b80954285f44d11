"""WaNet (Nguyen and Tran, 2021): a smooth, fixed warp."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.attacks.base import BatchAttack, Classifier
from mmac.core.seeding import draw


class WaNet(BatchAttack):
    """Warps a share `rate` of each batch and relabels it.

    In noise mode twice as many images get the warp plus jitter and keep their labels, so that the
    model learns this warp and not the blur of resampling.
    """

    default_strength = 0.5
    grid: Tensor

    def build(self, generator: torch.Generator) -> None:
        _, height, width = self.shape
        field = torch.rand(1, 2, 4, 4, generator=generator) * 2 - 1
        field = F.interpolate(field / field.abs().mean(), (height, width), mode="bicubic", align_corners=True)
        if self.spec.symmetric:  # a mirror turns the horizontal shifts around
            field = (field + field.flip(3) * torch.tensor([-1, 1]).view(2, 1, 1)) / 2**0.5
        identity = F.affine_grid(torch.eye(2, 3)[None], [1, 1, height, width], align_corners=True)
        grid = identity + self.strength * field.permute(0, 2, 3, 1) / height
        self.register_buffer("grid", grid.clamp(-1, 1))

    def stamp(self, x: Tensor) -> Tensor:
        return _warp(x, self.grid.expand(len(x), -1, -1, -1))

    def loss(self, model: Classifier, x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
        _, height, width = self.shape
        count = max(round(self.rate * len(x)), 1)
        noisy = x[count : 3 * count]
        jitter = (draw(torch.rand, len(noisy), height, width, 2, generator=generator, device=x.device) * 2 - 1) / height
        noisy = _warp(noisy, (self.grid + jitter).clamp(-1, 1))
        batch = torch.cat([self.training_stamp(x[:count], generator), noisy, x[3 * count :]])
        return F.cross_entropy(model(batch), self.attacked_labels(y, count))


def _warp(x: Tensor, grid: Tensor) -> Tensor:
    return F.grid_sample(x, grid, align_corners=True).clamp(0, 1)
