"""Fine-Pruning (Liu, Dolan-Gavitt and Garg, 2018)."""

from bisect import bisect_left
from functools import partial
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from mmac.core.schema import Added
from mmac.defenses.base import Baseline, Repaired, Space
from mmac.defenses.case import Case, cross_entropy
from mmac.graph.network import Hook
from mmac.graph.sites import Site
from mmac.training.config import Optimizer


class FinePruning(Baseline):
    """Zeroes the last feature maps, least active first, as far as `tolerance` allows; then fine-tunes.

    With `epochs` at 0 it only prunes, as in the MMAC paper.
    """

    title: ClassVar[str] = "Fine-Pruning"
    space: ClassVar[Space] = {
        "tolerance": {"uniform": [0.5, 10.0]},
        "epochs": {"int": [0, 6]},
        "lr": {"log_uniform": [0.003, 0.3]},
    }

    clean_per_class: int = Field(500, ge=1)
    tolerance: float = Field(4, ge=0, description="points of clean accuracy that pruning may cost")
    epochs: int = Field(3, ge=0, description="0 prunes only")
    lr: float = Field(0.15, gt=0)
    optimizer: Annotated[Optimizer, Added("sgd")] = "sgd"

    def defend(self, case: Case) -> Repaired:
        suspect, fast = case.suspect, case.suspect.fast()
        last = fast.stage_ends()[-1]
        activity = torch.zeros(last.channels, device=fast.device)

        def measure(site: Site, x: Tensor) -> Tensor:
            x = site.activate(x)
            if site.index == last.index:
                activity.add_(x.float().abs().sum([0, *site.other_axes]))
            return x

        def pruning(count: int) -> Hook:
            kept = last.broadcast(activity.argsort(stable=True).argsort() >= count)
            return lambda site, x: site.activate(x) * kept if site.index == last.index else site.activate(x)

        def accuracy(hook: Hook) -> float:
            return 100 * float((fast.logits(suspect.images, hook).argmax(1) == suspect.labels).float().mean())

        floor = accuracy(measure) - self.tolerance
        count = bisect_left(range(1, last.channels), True, key=lambda n: accuracy(pruning(n)) < floor)
        network = suspect.network
        if self.epochs:
            network = network.fork()
            case.fine_tune(
                network, cross_entropy(network, pruning(count)), self.epochs, self.lr, optimizer=self.optimizer
            )
        return Repaired(partial(network.logits, hook=pruning(count)), f"pruned {count} of {last.channels} channels")
