"""Neural Attention Distillation (Li et al., 2021)."""

from typing import Annotated, ClassVar

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from mmac.core.schema import Added
from mmac.defenses.base import Baseline, Repaired, Space
from mmac.defenses.case import Case, cross_entropy
from mmac.graph.network import Network
from mmac.graph.sites import Site
from mmac.training.config import Optimizer


def attention(network: Network, x: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The logits, and each stage's attention map: the channels' sum of squares, at unit length."""
    ends, maps = network.stage_ends(), []

    def hook(site: Site, activation: Tensor) -> Tensor:
        activation = site.activate(activation)
        if site in ends:
            maps.append(F.normalize(activation.square().sum(site.axis).reshape(len(x), -1).float()))
        return activation

    return network(x, hook), maps


class NAD(Baseline):
    """Fine-tunes a copy as the teacher, then trains the model to attend where the teacher does.

    The default runs 5 + 5 epochs on a one-cycle schedule.
    """

    space: ClassVar[Space] = {
        "epochs": {"int": [2, 10]},
        "lr": {"log_uniform": [0.003, 0.3]},
        "beta": {"log_uniform": [100.0, 5000.0]},
    }

    clean_per_class: int = Field(200, ge=1)
    teacher_epochs: int = Field(5, ge=1)
    epochs: int = Field(5, ge=1)
    lr: float = Field(0.1, gt=0)
    optimizer: Annotated[Optimizer, Added("sgd")] = "sgd"
    beta: float = Field(1000, ge=0)

    def defend(self, case: Case) -> Repaired:
        teacher, student = case.suspect.network.fork(), case.suspect.network.fork()
        case.fine_tune(teacher, cross_entropy(teacher), self.teacher_epochs, self.lr, optimizer=self.optimizer)

        def loss(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            with torch.no_grad():
                _, taught = attention(teacher, x)
            logits, maps = attention(student, x)
            distance = torch.stack([F.mse_loss(own, other) for own, other in zip(maps, taught, strict=True)]).sum()
            return F.cross_entropy(logits, y) + self.beta * distance

        case.fine_tune(student, loss, self.epochs, self.lr, optimizer=self.optimizer)
        return Repaired(student.logits)
