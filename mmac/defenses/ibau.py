"""I-BAU (Zeng et al., 2022): minimax unlearning of a universal perturbation, by implicit hypergradients."""

from typing import Annotated, ClassVar, Literal, Self

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from mmac.core.hardware import autocast, has_bfloat16
from mmac.core.pixels import as_float
from mmac.core.schema import Added
from mmac.core.seeding import stream
from mmac.defenses.base import Baseline, Repaired, Space
from mmac.defenses.case import Case
from mmac.graph.network import Network

PENALTY = 0.001  # on the perturbation's squared length
INNER_RATE = 0.1  # of the descent step whose fixed point the perturbation is taken to be


class IBAU(Baseline):
    """Each round finds one perturbation that raises the loss on all images, then takes an epoch against it.

    The default takes a fifth of the authors' images, shuffled. The perturbation is found against the true labels, not
    the model's answers. It is held to a length of 10, and goes on 3% of a batch, not 1%. Second derivatives use 32
    images of the current batch, not the whole first one. The fixed-point vector is kept from growing, which would ruin
    accuracy.
    """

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
    radius: float | None = Field(10, gt=0, description="of the L2 ball that holds the perturbation")
    perturbed_share: float = Field(0.03, gt=0, le=1)
    shuffled: Annotated[bool, Added(True)] = Field(True, description="else each round has the same batches")
    against: Annotated[Literal["labels", "answers"], Added("labels")] = Field(
        "labels", description="the perturbation's"
    )
    inner_batch: Annotated[Literal["current", "first"], Added("current")] = "current"
    capped: Annotated[bool, Added(True)] = Field(True, description="keep the fixed-point vector from growing")

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' released script."""
        released = {"radius": None, "shuffled": False, "against": "answers", "inner_batch": "first", "capped": False}
        return cls(clean_per_class=500, inner_batch_size=100, perturbed_share=0.01).but(**released | changes)

    @torch.enable_grad()
    def defend(self, case: Case) -> Repaired:
        network = case.suspect.network.fork()
        images, labels = as_float(case.suspect.images), case.suspect.labels
        optimizer = torch.optim.Adam(network.parameters(), self.lr)
        generator = stream("ibau", case.seed)
        for round_ in range(self.rounds):
            if self.shuffled or not round_:
                order = torch.randperm(len(images), generator=generator).split(self.batch_size)
            delta = torch.zeros_like(images[:1], requires_grad=True)
            answers = labels if self.against == "labels" else network.logits(images).argmax(1)
            for index in order:
                loss = _inner_loss(network, images[index], answers[index], delta)
                delta.detach().sub_(torch.autograd.grad(loss, delta)[0], alpha=self.perturbation_lr)
                if self.radius is not None:
                    delta.detach().renorm_(2, 0, self.radius)
            for index in order:
                inner = (index if self.inner_batch == "current" else order[0])[-self.inner_batch_size :]
                optimizer.zero_grad()
                batch, inner_batch = ((images[part], labels[part]) for part in (index, inner))
                self._hypergradient(network, *batch, inner_batch, delta.detach().requires_grad_())
                optimizer.step()
        return Repaired(network.logits)

    def _hypergradient(
        self, network: Network, x: Tensor, y: Tensor, inner: tuple[Tensor, Tensor], delta: Tensor
    ) -> None:
        """Add to the weights' gradients both the direct term and the one through the perturbation."""
        count = max(round(self.perturbed_share * len(x)), 1)
        _cross_entropy(network, torch.cat([x[:count] + delta, x[count:]]), y).backward()
        direct = delta.grad
        assert direct is not None
        (slope,) = torch.autograd.grad(_inner_loss(network, *inner, delta), delta, create_graph=True)
        stepped = delta - INNER_RATE * slope
        vector = direct
        for _ in range(self.iterations - 1):
            vector = torch.autograd.grad(stepped, delta, vector, retain_graph=True)[0] + direct
            # The perturbation is at no true maximum, so the series can grow without limit and wreck the model.
            if self.capped:
                vector = vector * (direct.norm() / vector.norm().clamp(min=1e-12)).clamp(max=1)
        stepped.backward(vector, inputs=list(network.parameters()))


def _cross_entropy(network: Network, x: Tensor, y: Tensor) -> Tensor:
    with autocast(network.device, has_bfloat16(network.device)):
        return F.cross_entropy(network(x), y)


def _inner_loss(network: Network, x: Tensor, y: Tensor, delta: Tensor) -> Tensor:
    return PENALTY * delta.square().sum() - _cross_entropy(network, x + delta, y)
