"""Adversarial Neuron Pruning (Wu and Wang, 2021)."""

from typing import ClassVar, Self

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor
from torch.func import functional_call

from mmac.core.hardware import upload
from mmac.defenses.base import Space
from mmac.defenses.case import Case
from mmac.defenses.channels import MaskPruning, Masks, norms, scaled
from mmac.graph.network import Network


class ANP(MaskPruning):
    """Masks the channels through which a small change of γ and β raises the loss most."""

    space: ClassVar[Space] = {
        "epsilon": {"uniform": [0.05, 0.8]},
        "lr": {"log_uniform": [0.05, 1.0]},
        "tolerance": {"uniform": [0.5, 5.0]},
    }

    steps: int = Field(150, ge=1)
    batch_size: int = Field(64, ge=2)
    lr: float = Field(0.2, gt=0)
    epsilon: float = Field(0.1, gt=0, description="at the authors' 0.4, half of a narrow network's masks fall")
    clean_weight: float = Field(0.2, ge=0, le=1)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' recipe."""
        return cls(clean_per_class=50, steps=2000, batch_size=128, epsilon=0.4, tried=0).but(**changes)

    def learn_masks(self, case: Case, fork: Network, masks: Masks) -> None:
        scales, shifts = map(list, zip(*norms(fork), strict=True))

        def loss(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            def entropy(noise: Tensor) -> Tensor:
                changed = scaled(fork, scales, factors + noise[0]) | scaled(fork, shifts, 1 + noise[1])
                return F.cross_entropy(functional_call(fork, changed, x), y)

            factors = masks.clamped()
            noise = upload(self.epsilon * (2 * torch.rand(2, len(factors), generator=generator) - 1), x.device)
            (slope,) = torch.autograd.grad(entropy(noise.requires_grad_()), noise)
            worst = noise.detach() + self.epsilon * slope.sign()
            return self.clean_weight * entropy(torch.zeros_like(worst)) + (1 - self.clean_weight) * entropy(worst)

        fork.train().requires_grad_(False)
        case.training([masks.values], loss, self.steps, lr=self.lr, batch_size=self.batch_size).run()
