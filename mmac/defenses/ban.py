"""BAN's scan (Xu et al., 2024): adversarial noise on neurons wakes a backdoor."""

from itertools import islice
from typing import ClassVar, Self

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor
from torch.func import functional_call

from mmac.core.seeding import batches, draw, stream
from mmac.defenses.base import Finding, ModelScan, Space
from mmac.defenses.case import Case
from mmac.defenses.channels import norms, scaled
from mmac.defenses.head import features, head_of
from mmac.graph.network import Network
from mmac.graph.wrappers import widened


class BAN(ModelScan):
    """Masks the features that the clean task uses, and classifies by the rest under the worst noise on BatchNorm.

    A backdoored model then sends most clean images to its target. The score is the share that the commonest answer
    takes, and the alarm is an accuracy under `threshold`, which the authors' script names but never applies. The mask
    is on what the last layer reads, where theirs is on the map before pooling. The noise is found on one batch, since
    their script keeps only the last. It needs BatchNorm.
    """

    title: ClassVar[str] = "BAN"
    space: ClassVar[Space] = {"epsilon": {"uniform": [0.1, 0.6]}, "threshold": {"uniform": [0.11, 0.5]}}

    mask_steps: int = Field(400, ge=1)
    mask_weight: float = Field(0.75, ge=0, description="of the mask's size")
    steps: int = Field(30, ge=1, description="of the noise's ascent")
    epsilon: float = Field(0.3, gt=0, description="the range of the noise's start, and the length of its ascent")
    batch_size: int = Field(128, ge=2)
    threshold: float = Field(0.25, gt=0, lt=1)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' recipe, which is the default."""
        return cls().but(**changes)

    @torch.enable_grad()
    def defend(self, case: Case) -> Finding:
        fork, generator = case.network.fork().requires_grad_(False), stream("ban", case.seed)
        head = head_of(fork)
        benign = self._mask(features(fork, case.images), case.labels, head, generator)
        self._add_noise(case, fork, generator)
        answers = widened(F.linear((1 - benign) * features(fork, case.images), *head)).argmax(1)
        accuracy = float((answers == case.labels).float().mean())
        share, commonest = (answers.cpu().bincount() / len(answers)).max(0)
        return Finding(accuracy < self.threshold, float(share), (int(commonest),), note=f"{accuracy:.0%} stay right")

    def _mask(self, x: Tensor, y: Tensor, head: tuple[Tensor, Tensor | None], generator: torch.Generator) -> Tensor:
        mask = draw(torch.rand, x.shape[1], generator=generator, device=x.device).requires_grad_()
        optimizer = torch.optim.Adam([mask], 0.01)
        for index in islice(batches(len(x), self.batch_size, generator), self.mask_steps):
            kept, rest = (F.cross_entropy(widened(F.linear(m * x[index], *head)), y[index]) for m in (mask, 1 - mask))
            optimizer.zero_grad()
            (kept - rest + self.mask_weight * mask.sum() / mask.detach().sum().clamp(min=1e-6)).backward()
            optimizer.step()
            mask.detach().clamp_(0, 1)
        return mask.detach()

    def _add_noise(self, case: Case, fork: Network, generator: torch.Generator) -> None:
        """The ascent is in training mode, as the authors' is, so the stored statistics follow the noise."""
        scales, shifts = map(list, zip(*norms(fork), strict=True))
        count = sum(len(fork.get_parameter(name)) for name in scales)
        noise = self.epsilon * (2 * draw(torch.rand, 2, count, generator=generator, device=fork.device) - 1)
        index = next(batches(len(case.labels), self.batch_size, generator))

        def noisy() -> dict[str, Tensor]:
            return scaled(fork, scales, 1 + noise[0]) | scaled(fork, shifts, 1 + noise[1])

        fork.train()
        for _ in range(self.steps):
            noise.requires_grad_()
            entropy = F.cross_entropy(functional_call(fork, noisy(), case.images[index]), case.labels[index])
            noise = noise.detach() + self.epsilon / self.steps * torch.autograd.grad(entropy, noise)[0].sign()
        fork.eval().load_state_dict(noisy(), strict=False)
