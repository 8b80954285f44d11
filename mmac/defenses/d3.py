"""Distance-Driven Detoxification (Wei et al., 2025)."""

from typing import ClassVar, Self

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from mmac.core.seeding import draw, stream
from mmac.defenses.base import Repaired, Space
from mmac.defenses.case import Case
from mmac.defenses.fine_tuning import FineTuning
from mmac.defenses.head import head_of


class D3(FineTuning):
    """Redraws the last layer, and fine-tunes all weights while it pushes that layer away from its old weights.

    The layer keeps its norm, and an image whose cross-entropy is under `slack` stops counting. The default is as long
    as our fine-tuning, with its allowance for long filters, where the authors take 1,000 steps of 256 images. Its
    `weight` is 10, since their 0.5 costs a narrow network 9 more points of accuracy.
    """

    title: ClassVar[str] = "D3"
    space: ClassVar[Space] = {"lr": {"log_uniform": [0.002, 0.2]}, "weight": {"log_uniform": [0.3, 30.0]}}

    lr: float = Field(0.04, gt=0)
    weight_decay: float = Field(0, ge=0)
    weight: float = Field(10, gt=0, description="of the cross-entropy, against the distance")
    slack: float = Field(0.1, ge=0)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' released recipe."""
        return super().published(weight=0.5).but(**changes)

    def defend(self, case: Case) -> Repaired:
        network = case.network.fork()
        layer, _ = head_of(network)
        original = layer.detach().clone()

        def restore_norm() -> None:
            layer.detach().mul_(original.norm() / layer.detach().norm())

        def loss(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            restore_norm()
            excess = (F.cross_entropy(network(x), y, reduction="none") - self.slack).clamp(min=0).mean()
            return (self.weight * excess - (layer - original).norm()) / (self.weight + 1 if self.weight > 1 else 1)

        layer.detach().copy_(
            draw(torch.rand, layer.shape, generator=stream("d3", case.seed), device=layer.device) - 0.5
        )
        self._train(case, network, loss)
        restore_norm()
        return Repaired(network.logits)
