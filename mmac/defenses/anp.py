"""Adversarial Neuron Pruning (Wu and Wang, 2021)."""

from typing import Annotated, ClassVar, Self

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor
from torch.func import functional_call

from mmac.core.schema import Added
from mmac.core.seeding import draw
from mmac.defenses.base import Space
from mmac.defenses.case import Case
from mmac.defenses.channels import MaskPruning, Masks, norms, scaled
from mmac.graph.network import Network


def cooled_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """The cross-entropy at the temperature from 1 to 16 that suits these logits best.

    An overconfident model lowers the plain one most easily by masking its last layer, whatever the backdoor.
    """
    cooled = logits[..., None] * torch.logspace(-4, 0, 17, base=2, device=logits.device)
    return F.cross_entropy(cooled, labels[:, None].expand(-1, cooled.shape[2]), reduction="none").mean(0).min()


class ANP(MaskPruning):
    """Masks the channels through which a small change of γ and β raises the loss most.

    It needs BatchNorm. The default takes 150 steps of 64 images, not 2,000 of 128, and its ε is 0.2, not 0.4. In an
    overconfident model, the masks lower the loss most easily by closing the last layer, backdoor or not. So each loss
    is taken at its best temperature from 1 to 16, unless `cooled` is false.

    Its authors name no threshold. Here channels are pruned in the order of their masks, up to a mask of 0.9, while that
    costs at most `tolerance` points on the clean set. Of the masks that end at 0, the one that fell soonest goes first.
    """

    space: ClassVar[Space] = {
        "epsilon": {"uniform": [0.05, 0.8]},
        "lr": {"log_uniform": [0.05, 1.0]},
        "tolerance": {"uniform": [0.5, 5.0]},
        "steps": {"int": [25, 300]},
        "cooled": [True, False],
    }

    steps: int = Field(150, ge=1)
    batch_size: int = Field(64, ge=2)
    lr: float = Field(0.2, gt=0)
    epsilon: float = Field(0.2, gt=0, description="the authors' 0.4 costs a narrow network more accuracy")
    clean_weight: float = Field(0.2, ge=0, le=1)
    cooled: Annotated[bool, Added(False)] = Field(True, description="take each loss at its best temperature")
    tolerance: float = Field(2.5, ge=0, description="points of clean accuracy that pruning may cost")
    tried: int = Field(0, ge=0, description="with the loss cooled, no channel needs sparing")

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' recipe."""
        return cls(clean_per_class=50, steps=2000, batch_size=128, epsilon=0.4, cooled=False).but(**changes)

    def learn_masks(self, case: Case, fork: Network, masks: Masks) -> None:
        scales, shifts = map(list, zip(*norms(fork), strict=True))
        criterion = cooled_entropy if self.cooled else F.cross_entropy

        def loss(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            def entropy(noise: Tensor) -> Tensor:
                changed = scaled(fork, scales, factors + noise[0]) | scaled(fork, shifts, 1 + noise[1])
                return criterion(functional_call(fork, changed, x), y)

            factors = masks.clamped()
            noise = self.epsilon * (2 * draw(torch.rand, 2, len(factors), generator=generator, device=x.device) - 1)
            (slope,) = torch.autograd.grad(entropy(noise.requires_grad_()), noise)
            worst = noise.detach() + self.epsilon * slope.sign()
            return self.clean_weight * entropy(torch.zeros_like(worst)) + (1 - self.clean_weight) * entropy(worst)

        fork.train().requires_grad_(False)
        case.training([masks.values], loss, self.steps, lr=self.lr, batch_size=self.batch_size).run()
