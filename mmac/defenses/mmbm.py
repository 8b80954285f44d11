"""MMBM (Wang, Xiang, Miller and Kesidis, 2024): bounds on the first layers, made small by a norm penalty."""

from functools import partial
from typing import Annotated, ClassVar, Self

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from mmac.core.pixels import as_float
from mmac.core.schema import Added
from mmac.core.seeding import stream
from mmac.defenses.base import Baseline, Repaired, Space
from mmac.defenses.case import Case
from mmac.graph.network import Hook
from mmac.graph.sites import Site
from mmac.method.bounds import Bounds, Clip


class MMBM(Baseline):
    """Bounds after the stem and the first two stages. The penalty's weight moves against an accuracy.

    The default differs from the authors' code in three ways. Batches have 64 images, not 200. Bounds stay at 0 or
    above. The penalty's weight moves after every epoch, not three times, and so can grow much further. A stage ends at
    the last activation of each resolution, so it needs no knowledge of the architecture.
    """

    space: ClassVar[Space] = {
        "lr": {"log_uniform": [0.02, 0.3]},
        "weight": {"log_uniform": [0.05, 2.0]},
        "accuracy": {"uniform": [0.9, 0.99]},
    }

    epochs: int = Field(50, ge=1)
    batch_size: int = Field(64, ge=1)
    lr: float = Field(0.1, gt=0)
    start: float = Field(8, gt=0)
    weight: float = Field(0.5, gt=0)
    factor: float = Field(1.2, ge=1)
    accuracy: float = Field(0.95, ge=0, le=1)
    floored: Annotated[bool, Added(True)] = Field(True, description="keep the bounds from going below 0")
    updates: Annotated[tuple[int, ...] | None, Added(None)] = Field(
        None, description="the epochs, from 0, after which the weight moves; by default, all"
    )

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' released code."""
        return cls(batch_size=200, floored=False, updates=(20, 30, 40)).but(**changes)

    @torch.enable_grad()
    def defend(self, case: Case) -> Repaired:
        suspect, network = case.suspect, case.suspect.fast()
        correct = suspect.correct()
        images, labels = as_float(suspect.images[correct]), suspect.labels[correct]
        original = suspect.clean_logits(network)[correct]
        uppers = {
            site: torch.full((site.channels,), self.start, device=network.device, requires_grad=True)
            for site in (network.sites[0], *network.stage_ends()[:2])
        }

        def signed(site: Site, x: Tensor) -> Tensor:  # the lean clip needs bounds that are not negative
            x = site.activate(x)
            return x.minimum(site.broadcast(uppers[site]).to(x.dtype)) if site in uppers else x

        lean = Clip([Bounds(uppers[site]) if site in uppers else None for site in network.sites])
        clip: Hook = lean if self.floored else signed
        optimizer = torch.optim.Adam(uppers.values(), self.lr)
        generator, weight = stream("mmbm", case.seed), self.weight
        for epoch in range(self.epochs):
            right = torch.zeros((), device=network.device)
            for index in torch.randperm(len(images), generator=generator).split(self.batch_size):
                logits = network(images[index], clip)
                size = torch.stack([upper.norm() for upper in uppers.values()]).sum()
                optimizer.zero_grad()
                (F.mse_loss(logits, original[index]) + weight * size).backward()
                optimizer.step()
                for upper in uppers.values() if self.floored else ():
                    upper.detach().clamp_(min=0)
                right += (logits.argmax(1) == labels[index]).sum()
            if self.updates is None or epoch in self.updates:
                weight *= self.factor if right >= self.accuracy * len(images) else 1 / self.factor
        return Repaired(partial(suspect.network.logits, hook=clip))
