"""MM-BD (Wang, Xiang, Miller and Kesidis, 2024): a backdoor's target class has an outlying maximum margin."""

import math
import warnings
from typing import ClassVar, Self

import torch
from pydantic import Field
from scipy.stats import gamma
from torch import Tensor

from mmac.core.seeding import stream
from mmac.defenses.base import Finding, ModelScan, NotApplicableError, Space
from mmac.defenses.case import Case
from mmac.graph.network import Network
from mmac.method.maxima import margin


class MMBD(ModelScan):
    """Maximises each class's margin from noise, and tests the largest against a gamma fitted to the others.

    It uses no clean images, needs four classes, and tests at a level of 0.05. The default starts from 6 images a class,
    not 30.
    """

    title: ClassVar[str] = "MM-BD"
    space: ClassVar[Space] = {"lr": {"log_uniform": [0.005, 0.1]}, "level": {"log_uniform": [0.001, 0.1]}}

    images: int = Field(6, ge=1, description="for each class")
    steps: int = Field(300, ge=1)
    lr: float = Field(0.01, gt=0)
    level: float = Field(0.05, gt=0, lt=1)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' recipe."""
        return cls(images=30).but(**changes)

    def defend(self, case: Case) -> Finding:
        network = case.suspect.fast()
        if network.classes < 4:
            raise NotApplicableError("a gamma can't be fitted to fewer than three other classes")
        classes = torch.arange(network.classes, device=network.device).repeat_interleave(self.images)
        noise = torch.rand(len(classes), *network.shape, generator=stream("mm_bd", case.seed)).to(network.device)
        found = [
            self._ascend(network, *part) for part in zip(network.pieces(noise), network.pieces(classes), strict=True)
        ]
        margins, order = torch.cat(found).view(network.classes, -1).amax(1).double().cpu().sort(descending=True)
        with warnings.catch_warnings(action="ignore"):
            null = gamma(*gamma.fit(margins[1:].numpy()))
        p_value = float(1 - null.cdf(float(margins[0])) ** network.classes)
        return Finding(p_value <= self.level, -math.log10(max(p_value, 1e-16)), (int(order[0]),), p_value)

    @torch.enable_grad()
    def _ascend(self, network: Network, x: Tensor, classes: Tensor) -> Tensor:
        before = math.inf
        for _ in range(self.steps):
            margins = margin(network(x.requires_grad_().clamp(0, 1)), classes)
            x = x.detach() + self.lr * torch.autograd.grad(margins.sum(), x)[0]
            if abs((total := float(margins.detach().sum())) - before) < 1e-5 * abs(total):
                break
            before = total
        return margins.detach()
