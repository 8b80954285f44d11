"""TaCT (Tang et al., 2021): a patch that works on one class, because covers teach the others to ignore it."""

import torch
from torch import Tensor

from mmac.attacks.base import among
from mmac.attacks.patch import BadNet
from mmac.core.seeding import stream


class TaCT(BadNet):
    """A patch a quarter as wide as the image. Unless given, the seed draws its source and two cover classes."""

    default_rate = default_cover_rate = 0.003

    def build(self, generator: torch.Generator) -> None:
        self.side = max(min(self.shape[1:]) // 4, 1)
        super().build(generator)

    def sources(self, labels: Tensor) -> Tensor:
        return among(labels, self.spec.sources or [self.source])

    def cover_candidates(self, labels: Tensor) -> Tensor:
        taken = (self.target, *(self.spec.sources or [self.source]))
        drawn = torch.randperm(self.classes, generator=stream("cover classes", self.seed)).tolist()
        return among(labels, self.spec.cover_classes or [c for c in drawn if c not in taken][:2])
