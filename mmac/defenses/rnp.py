"""Reconstructive Neuron Pruning (Li et al., 2023)."""

from typing import ClassVar, Self

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor
from torch.func import functional_call

from mmac.defenses.base import Space
from mmac.defenses.case import Case
from mmac.defenses.channels import MaskPruning, Masks, norms, scaled
from mmac.graph.network import Network


class RNP(MaskPruning):
    """Unlearns the clean task, then recovers it by masks alone. The backdoor's channels are the ones masked.

    It needs BatchNorm, and prunes as ANP does, counting on half of the images. The default recovers for 28 epochs, not
    20. In a narrow network it masks costly channels before the backdoor's. So among its first 96 it spares one whose
    loss raises the cross-entropy on the other half by over 0.025; `published()` spares none.
    """

    space: ClassVar[Space] = {
        "unlearning_lr": {"log_uniform": [0.002, 0.05]},
        "lr": {"log_uniform": [0.05, 2.0]},
        "tolerance": {"uniform": [0.5, 5.0]},
    }

    unlearning_epochs: int = Field(21, ge=1, description="at most")
    unlearning_lr: float = Field(0.01, gt=0)
    unlearned: float = Field(0.2, gt=0, lt=1, description="the accuracy over an epoch at which unlearning stops")
    epochs: int = Field(28, ge=1)
    batch_size: int = Field(128, ge=2)
    lr: float = Field(0.2, gt=0)
    weight: float = Field(0.2, gt=0)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' recipe."""
        return cls(clean_per_class=50, epochs=20, tried=0).but(**changes)

    def learn_masks(self, case: Case, fork: Network, masks: Masks) -> str | None:
        scales = [norm.scale for norm in norms(fork)]

        def loss(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            factors = masks.clamped()
            return self.weight * F.cross_entropy(functional_call(fork, scaled(fork, scales, factors), x), y)

        left = self._unlearn(case, fork.train())
        fork.requires_grad_(False)
        case.training([masks.values], loss, epochs=self.epochs, lr=self.lr, batch_size=self.batch_size).run()
        return (
            f"unlearning failed, at an accuracy of {left:.0%}: raise unlearning_lr" if left > self.unlearned else None
        )

    def _unlearn(self, case: Case, fork: Network) -> float:
        """Returns the accuracy over the last epoch."""
        right = torch.zeros((), device=fork.device)

        def loss(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            logits = fork(x)
            right.add_((logits.argmax(1) == y).sum())
            return -F.cross_entropy(logits, y)

        training = case.training(fork.parameters(), loss, weight_decay=0.0005, batch_size=self.batch_size)
        for epoch in range(self.unlearning_epochs):
            training.config = training.config.but(lr=self.unlearning_lr * 0.1 ** (epoch // 10))
            right.zero_()
            training.epoch(epoch)
            if right <= self.unlearned * len(case.labels):
                break
        return int(right) / len(case.labels)
