"""BaDExpert (Xie et al., 2024): a copy that has forgotten all but the backdoor agrees only on triggered inputs."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from mmac.defenses.base import InputDetector, Scores, Space
from mmac.defenses.case import Case, cross_entropy
from mmac.graph.network import Network

ROUNDS = 8  # of the expert's steps, at most; each doubles the rate


class BaDExpert(InputDetector):
    """The expert learns shifted labels, and the auxiliary model true ones. Both start from the suspect.

    Its authors tune a rate for each architecture; here the expert unlearns until its clean accuracy is 20% or less. The
    auxiliary model takes 200 steps, not 320.
    """

    space: ClassVar[Space] = {
        "expert_lr": {"log_uniform": [0.00003, 0.003]},
        "auxiliary_lr": {"log_uniform": [0.005, 0.2]},
    }

    expert_steps: int = Field(16, ge=1, description="of 128 images")
    expert_lr: float = Field(0.0001, gt=0)
    forgotten: float | None = Field(0.2, gt=0, lt=1, description="more steps follow while clean accuracy is above it")
    auxiliary_steps: int = Field(200, ge=1, description="of 64 images")
    auxiliary_lr: float = Field(0.1, gt=0)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """backdoor-toolbox's recipe for ResNet-18, which learns from 2,000 images. The rest set the threshold."""
        return cls(clean_per_class=250, calibration_share=0.2, forgotten=None, auxiliary_steps=320, theta=0.01).but(
            **changes
        )

    def scorer(self, case: Case) -> Callable[[Tensor], Scores]:
        expert, auxiliary = self._expert(case), case.network.fork().train()
        options: dict[str, Any] = {
            "optimizer": "nesterov",
            "schedule": "tenths",
            "weight_decay": 1e-4,
            "batch_size": 64,
        }
        loss = cross_entropy(auxiliary)
        case.training(auxiliary.parameters(), loss, self.auxiliary_steps, lr=self.auxiliary_lr, **options).run()
        auxiliary.eval()

        def scores(x: Tensor) -> Scores:
            answer = case.logits(x).argmax(1, keepdim=True)
            e, a = (model.logits(x).double().softmax(1).gather(1, answer)[:, 0] for model in (expert, auxiliary))
            clean = torch.minimum(2 * a / e.clamp(min=1e-8), (1 - e) / (0.5 - a).clamp(min=1e-8))
            return Scores(-clean.clamp(min=1e-30).log().float())

        return scores

    def _expert(self, case: Case) -> Network:
        """The authors tune the rate to each architecture. Clean accuracy shows when enough is forgotten."""
        expert = case.network.fork()

        def loss(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            return F.cross_entropy(expert(x), (y + 1) % expert.classes)

        options: dict[str, Any] = {"optimizer": "adam", "lr": self.expert_lr, "batch_size": 128}
        training = case.training(expert.parameters(), loss, self.expert_steps, **options)
        for round_ in range(ROUNDS):
            expert.train()
            training.epoch(round_)
            if self.forgotten is None or case.accuracy(expert.eval().logits(case.images)) <= 100 * self.forgotten:
                break
            training.config = training.config.but(lr=2 * training.config.lr)
        return expert.eval()
