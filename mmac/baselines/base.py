"""What a baseline is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from mmac.graph.network import Hook, Network
from mmac.graph.sites import Site
from mmac.schema import Config
from mmac.specs import TrainConfig
from mmac.suspect import Suspect
from mmac.training import Loss, Training, augment


class Defended(NamedTuple):
    """A repaired classifier from images to logits, and a remark for its results."""

    logits: Callable[[Tensor], Tensor]
    note: str = ""


@dataclass(frozen=True)
class Case:
    """One model to defend. `target` is None unless the baseline's `given_target` is true."""

    suspect: Suspect
    seed: int
    flip: bool
    target: int | None = None

    def fine_tune(self, network: Network, loss: Loss, epochs: int, lr: float) -> None:
        """Train on the clean set with SGD, crops and flips, as the baselines' authors do."""

        def augmented(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            return loss(augment(x, "crop_flip", self.flip, generator), y, generator)

        config = TrainConfig(epochs=epochs, optimizer="sgd", lr=lr, weight_decay=1e-4, batch_size=64)
        network.train()
        Training(network.parameters(), augmented, self.suspect.images, self.suspect.labels, config, self.seed).run()
        network.eval()


def cross_entropy(network: Network, hook: Hook = Site.activate) -> Loss:
    """The plain loss for `Case.fine_tune`."""
    return lambda x, y, generator: F.cross_entropy(network(x, hook), y)


class Baseline(Config):
    """A defense, whose fields are its options."""

    clean_per_class: int = Field(50, ge=1)

    @property
    def wants_target(self) -> bool:
        """Whether it is told the attack's target class, which no real defender knows."""
        return False

    def defend(self, case: Case) -> Defended:
        """Repair a copy of the model."""
        raise NotImplementedError
