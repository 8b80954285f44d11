"""UNIT (Cheng et al., 2024): the tightest bound on each element of each activation that keeps the accuracy."""

from functools import partial
from itertools import islice
from typing import ClassVar, Self

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from mmac.core.hardware import upload
from mmac.core.seeding import batches, stream
from mmac.defenses.base import Repair, Repaired, Space
from mmac.defenses.case import Case
from mmac.graph.network import Hook, Network
from mmac.graph.sites import Site
from mmac.training.augmentation import augment

STREAK = 5  # steps that pass, or fail, before the penalty's weight moves


class UNIT(Repair):
    """Unlike MMAC's, its bounds differ by position, and a penalty on their size lowers them, not margins.

    The default takes 48 images in a step, where its authors take all.
    """

    space: ClassVar[Space] = {
        "lr": {"log_uniform": [0.0005, 0.02]},
        "tolerance": {"uniform": [1.0, 6.0]},
        "deviations": {"uniform": [2.0, 5.0]},
    }

    steps: int = Field(300, ge=1)
    batch_size: int | None = Field(48, ge=1, description="null takes all images in each step")
    lr: float = Field(0.001, gt=0)
    deviations: float = Field(4, ge=0, description="above the clean mean, at which bounds start")
    alpha: float = Field(0.001, gt=0)
    tolerance: float = Field(3, ge=0, description="points of held-out accuracy that the bounds may cost")
    held_share: float = Field(0.2, gt=0, lt=1)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' recipe."""
        return cls(clean_per_class=250, batch_size=None).but(**changes)

    @torch.enable_grad()
    def defend(self, case: Case) -> Repaired:
        network, generator = case.suspect.fast(), stream("unit", case.seed)
        images = augment(case.images, "crop_flip", case.flip, generator)
        order = upload(torch.randperm(len(images), generator=generator), network.device)
        held, fitting = order.tensor_split([max(round(self.held_share * len(order)), 1)])
        bounds = self._start(network, images[fitting])

        def accuracy(hook: Hook) -> float:
            return 100 * float((network.logits(images[held], hook).argmax(1) == case.labels[held]).float().mean())

        optimizer, floor = torch.optim.Adam(bounds, self.lr, betas=(0.5, 0.9)), accuracy(Site.activate) - self.tolerance
        weight, streak, best = self.alpha, 0, (torch.inf, bounds)
        for batch in islice(batches(len(fitting), self.batch_size or len(fitting), generator), self.steps):
            optimizer.zero_grad()
            for part in network.pieces(fitting[upload(batch, network.device)]):
                entropy = F.cross_entropy(network(images[part], _clip(bounds)), case.labels[part], reduction="sum")
                (entropy / len(batch)).backward()
            (weight * _size(bounds)).backward()
            optimizer.step()
            for bound in bounds:
                bound.detach().clamp_(min=0)

            passes = accuracy(_clip(bounds)) >= floor
            if passes and (size := float(_size(bounds).detach())) < best[0]:
                best = size, [bound.detach().clone() for bound in bounds]
            streak = max(streak, 0) + 1 if passes else min(streak, 0) - 1
            if abs(streak) == STREAK:
                weight, streak = 2 * max(weight, self.alpha) if passes else weight / 2**1.5, 0
        return Repaired(partial(case.network.logits, hook=_clip(best[1])))

    def _start(self, network: Network, images: Tensor) -> list[Tensor]:
        sums = [torch.zeros(2, *site.shape, device=network.device) for site in network.sites]

        def add(site: Site, x: Tensor) -> Tensor:
            x = site.activate(x)
            sums[site.index] += torch.stack([x.float().sum(0), x.float().square().sum(0)]) / len(images)
            return x

        network.logits(images, add)
        starts = (mean + self.deviations * (square - mean.square()).clamp(min=0).sqrt() for mean, square in sums)
        return [start.clamp(min=0).requires_grad_() for start in starts]


def _clip(bounds: list[Tensor]) -> Hook:
    return lambda site, x: site.activate(x).clamp(max=bounds[site.index].to(x.dtype))


def _size(bounds: list[Tensor]) -> Tensor:
    return torch.stack([bound.mean() for bound in bounds]).sum()
