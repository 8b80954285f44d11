"""Neural Cleanse (Wang et al., 2019): reverse-engineer a patch trigger, then unlearn it."""

from typing import ClassVar

import torch
import torch.nn.functional as F
from pydantic import Field
from scipy.stats import median_abs_deviation
from torch import Tensor

from mmac.core.pixels import as_float
from mmac.core.seeding import batches, draw, stream
from mmac.defenses.base import Baseline, Repaired, Space
from mmac.defenses.case import Case

WINDOW = 10  # steps over which success is measured, between changes of the mask's weight


class NeuralCleanse(Baseline):
    """With `given_target`, as in the paper, detection is skipped wherever the attack has one target class.

    Otherwise it tests all classes for outliers.
    """

    title: ClassVar[str] = "Neural Cleanse"
    space: ClassVar[Space] = {
        "stamped_share": {"uniform": [0.1, 0.5]},
        "epochs": {"int": [1, 5]},
        "lr": {"log_uniform": [0.002, 0.1]},
    }

    clean_per_class: int = Field(500, ge=1)
    given_target: bool = True
    steps: int = Field(400, ge=WINDOW)
    batch_size: int = Field(32, ge=1)
    success: float = Field(0.99, gt=0, le=1)
    anomaly_index: float = Field(2, gt=0)
    stamped_share: float = Field(0.2, gt=0, le=1)
    epochs: int = Field(2, ge=1)
    lr: float = Field(0.02, gt=0)

    @property
    def wants_target(self) -> bool:
        return self.given_target

    def defend(self, case: Case) -> Repaired:
        network = case.suspect.network
        if case.target is not None:
            triggers, note = [self.reverse(case, case.target)], "given the target class"
        else:
            found = [self.reverse(case, label) for label in range(network.classes)]
            flagged = self.outliers(torch.stack([mask.sum() for mask, _ in found]).cpu())
            if not flagged:
                return Repaired(network.logits, "found no outlier class; model unchanged")
            triggers, note = [found[label] for label in flagged], f"unlearned classes {flagged}"
        masks, patterns = (torch.stack(parts) for parts in zip(*triggers, strict=True))
        network = network.fork()

        def loss(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            count = max(round(self.stamped_share * len(x)), 1)
            which = draw(torch.randint, len(masks), (count,), generator=generator, device=x.device)
            return F.cross_entropy(network(torch.cat([x[:count].lerp(patterns[which], masks[which]), x[count:]])), y)

        case.fine_tune(network, loss, self.epochs, self.lr)
        return Repaired(network.logits, note)

    def outliers(self, norms: Tensor) -> list[int]:
        """The classes whose masks are smaller than the median by `anomaly_index` scaled MADs."""
        deviation = median_abs_deviation(norms.numpy(), scale="normal")
        return (norms < norms.quantile(0.5) - self.anomaly_index * deviation).nonzero()[:, 0].tolist()

    @torch.enable_grad()
    def reverse(self, case: Case, label: int) -> tuple[Tensor, Tensor]:
        """The smallest mask, with its pattern, that sends the clean images to `label`."""
        network, images = case.suspect.fast(), case.suspect.images
        generator = stream("neural_cleanse", case.seed, label)
        order = batches(len(images), self.batch_size, generator)
        raw = torch.rand(1 + network.shape[0], *network.shape[1:], generator=generator).logit(1e-3) / 2
        raw = raw.to(network.device).requires_grad_()
        optimizer = torch.optim.Adam([raw], 0.1, betas=(0.5, 0.9))
        weight, best = 1e-3, (True, torch.inf, raw.detach())
        for _ in range(self.steps // WINDOW):
            rates = []
            for _ in range(WINDOW):
                mask, pattern = _trigger(raw)
                logits = network(as_float(images[next(order)]).lerp(pattern, mask))
                optimizer.zero_grad()
                (weight * mask.sum() - logits.log_softmax(1)[:, label].mean()).backward()
                optimizer.step()
                rates.append((logits.argmax(1) == label).float().mean())
            rate = float(torch.stack(rates).mean())
            weight *= 1.5 if rate >= self.success else 1.5**-1.5
            # Among masks that succeed the smallest wins; failing any, the most successful.
            rank = (rate < self.success, -rate if rate < self.success else float(mask.detach().sum()))
            if rank < best[:2]:
                best = (*rank, raw.detach().clone())
        return _trigger(best[2])


def _trigger(raw: Tensor) -> tuple[Tensor, Tensor]:
    squashed = (raw.tanh() + 1) / 2
    return squashed[:1], squashed[1:]
