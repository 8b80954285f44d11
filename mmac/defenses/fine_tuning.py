"""Plain fine-tuning, and FT-SAM (Zhu et al., 2023), as BackdoorBench runs them."""

from functools import partial
from typing import ClassVar, Self

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor
from torch.func import functional_call

from mmac.defenses.base import Repair, Repaired, Space
from mmac.defenses.case import Case, cross_entropy
from mmac.graph.network import Network
from mmac.training.loop import Loss


def _quicken(network: Network, longest: float) -> None:
    """Make long filters turn as fast as those of this norm. Under SGD, a step's angle falls as the norm squared."""

    def multiply(factor: float, weight: Tensor) -> None:
        assert weight.grad is not None
        weight.grad.mul_(factor)

    for weight in network.parameters():
        if weight.ndim == 4 and (norm := float(weight.detach().flatten(1).norm(dim=1).median())) > longest:
            weight.register_post_accumulate_grad_hook(partial(multiply, (norm / longest) ** 2))


class FineTuning(Repair):
    """Trains all weights on the clean set.

    The default runs 30 epochs in batches of 64, where BackdoorBench runs 100 in batches of 256. Its rate is 0.04, since
    0.01 leaves a patch working in so few steps.

    Before a BatchNorm, a step of SGD turns a filter by an angle that falls as its norm squared. So a layer whose
    filters are longer than `long_filter` has its rate raised to match.
    """

    title: ClassVar[str] = "Fine-tuning"
    space: ClassVar[Space] = {"lr": {"log_uniform": [0.002, 0.2]}}

    epochs: int = Field(30, ge=1)
    batch_size: int = Field(64, ge=2)
    lr: float = Field(0.04, gt=0)
    weight_decay: float = Field(0.0005, ge=0)
    long_filter: float | None = Field(2, gt=0, description="the norm beyond which a layer's rate rises")

    @classmethod
    def published(cls, **changes: object) -> Self:
        """BackdoorBench's recipe."""
        return cls(clean_per_class=250, epochs=100, batch_size=256, lr=0.01, long_filter=None).but(**changes)

    def loss(self, network: Network) -> Loss:
        """What is minimised."""
        return cross_entropy(network)

    def defend(self, case: Case) -> Repaired:
        network = case.network.fork()
        self._train(case, network, self.loss(network))
        return Repaired(network.logits)

    def _train(self, case: Case, network: Network, loss: Loss) -> None:
        """Minimise a loss over a fork's weights."""
        if self.long_filter:
            _quicken(network, self.long_filter)
        options = {"schedule": "cosine", "batch_size": self.batch_size, "weight_decay": self.weight_decay}
        case.fine_tune(network, loss, self.epochs, self.lr, **options)


class FTSAM(FineTuning):
    """Takes each gradient at the nearby weights where the loss is highest, which shrinks the largest weights most.

    The default runs 15 epochs in batches of 64 at a rate of 0.03, not 100 in batches of 256. Its ρ is 1, not 2: on
    WRN-16-1 those cost 2.0 and 6.6 points of accuracy.
    """

    title: ClassVar[str] = "FT-SAM"
    space: ClassVar[Space] = {"lr": {"log_uniform": [0.002, 0.1]}, "rho": {"log_uniform": [0.5, 8.0]}}

    epochs: int = Field(15, ge=1)
    lr: float = Field(0.03, gt=0)
    rho: float = Field(1, gt=0, description="the authors' 2 costs a narrow network several points of accuracy")
    smoothing: float = Field(0.1, ge=0, lt=1)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """BackdoorBench's recipe."""
        return super().published(rho=2).but(**changes)

    def loss(self, network: Network) -> Loss:
        weights = dict(network.named_parameters())

        def sharpest(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            plain = F.cross_entropy(network(x), y, label_smoothing=self.smoothing)
            gradients = torch.autograd.grad(plain, list(weights.values()), materialize_grads=True)
            products = {name: w.detach() * g for (name, w), g in zip(weights.items(), gradients, strict=True)}
            step = self.rho / (torch.stack([product.norm() for product in products.values()]).norm() + 1e-12)
            nearby = {name: w + step * w.detach() * products[name] for name, w in weights.items()}
            statistics = {name: buffer.clone() for name, buffer in network.named_buffers()}  # not updated twice
            return F.cross_entropy(functional_call(network, nearby | statistics, x), y, label_smoothing=self.smoothing)

        return sharpest
