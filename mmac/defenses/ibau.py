"""I-BAU (Zeng et al., 2022): minimax unlearning of a universal perturbation, by implicit hypergradients."""

from typing import ClassVar

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from mmac.core.hardware import autocast, has_bfloat16
from mmac.core.pixels import as_float
from mmac.core.seeding import stream
from mmac.defenses.base import Baseline, Repaired, Space
from mmac.defenses.case import Case
from mmac.graph.network import Network

PENALTY = 0.001  # on the perturbation's squared length
INNER_RATE = 0.1  # of the descent step whose fixed point the perturbation is taken to be


class IBAU(Baseline):
    """Each round finds one perturbation that raises the loss on all images, then takes an epoch against it."""

    title: ClassVar[str] = "I-BAU"
    space: ClassVar[Space] = {
        "rounds": {"int": [1, 8]},
        "lr": {"log_uniform": [0.0001, 0.003]},
        "perturbed_share": {"log_uniform": [0.01, 0.3]},
    }

    clean_per_class: int = Field(100, ge=1)
    rounds: int = Field(5, ge=1)
    iterations: int = Field(5, ge=1, description="of the fixed-point solver")
    batch_size: int = Field(100, ge=1)
    inner_batch_size: int = Field(32, ge=1, description="images that the second derivatives are taken on")
    lr: float = Field(0.001, gt=0)
    perturbation_lr: float = Field(10, gt=0)
    radius: float = Field(10, gt=0, description="of the L2 ball that holds the perturbation")
    perturbed_share: float = Field(0.03, gt=0, le=1)

    @torch.enable_grad()
    def defend(self, case: Case) -> Repaired:
        network = case.suspect.network.fork()
        images, labels = as_float(case.suspect.images), case.suspect.labels
        optimizer = torch.optim.Adam(network.parameters(), self.lr)
        generator = stream("ibau", case.seed)
        for _ in range(self.rounds):
            order = torch.randperm(len(images), generator=generator).split(self.batch_size)
            delta = torch.zeros_like(images[:1], requires_grad=True)
            for index in order:
                loss = _inner_loss(network, images[index], labels[index], delta)
                delta.detach().sub_(torch.autograd.grad(loss, delta)[0], alpha=self.perturbation_lr).renorm_(
                    2, 0, self.radius
                )
            for index in order:
                optimizer.zero_grad()
                self._hypergradient(network, images[index], labels[index], delta.detach().requires_grad_())
                optimizer.step()
        return Repaired(network.logits)

    def _hypergradient(self, network: Network, x: Tensor, y: Tensor, delta: Tensor) -> None:
        """Add to the weights' gradients both the direct term and the one through the perturbation."""
        count, inner = max(round(self.perturbed_share * len(x)), 1), slice(-self.inner_batch_size, None)
        _cross_entropy(network, torch.cat([x[:count] + delta, x[count:]]), y).backward()
        direct = delta.grad
        assert direct is not None
        (slope,) = torch.autograd.grad(_inner_loss(network, x[inner], y[inner], delta), delta, create_graph=True)
        stepped = delta - INNER_RATE * slope
        vector = direct
        for _ in range(self.iterations - 1):
            vector = torch.autograd.grad(stepped, delta, vector, retain_graph=True)[0] + direct
            # The perturbation is at no true maximum, so the series can grow without limit and wreck the model.
            vector = vector * (direct.norm() / vector.norm().clamp(min=1e-12)).clamp(max=1)
        stepped.backward(vector, inputs=list(network.parameters()))


def _cross_entropy(network: Network, x: Tensor, y: Tensor) -> Tensor:
    with autocast(network.device, has_bfloat16(network.device)):
        return F.cross_entropy(network(x), y)


def _inner_loss(network: Network, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
    return PENALTY * delta.square().sum() - _cross_entropy(network, x + delta, y)
