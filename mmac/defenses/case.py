"""What a defense is given."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.pixels import as_float
from mmac.graph.network import Hook, Network
from mmac.graph.sites import Site
from mmac.guard.guard import Guard
from mmac.method.suspect import Suspect
from mmac.training.augmentation import augment
from mmac.training.config import TrainConfig
from mmac.training.loop import Loss, Training


@dataclass(frozen=True)
class Case:
    """One model to defend. `target` is None unless the defense's `wants_target` is true."""

    suspect: Suspect
    seed: int
    flip: bool  # whether a mirrored image keeps its class
    target: int | None = None
    saved: Guard | None = None  # what the same defense, with the same options, returned before
    known: Callable[[Tensor], Tensor | None] = lambda images: None  # the model's logits, if they are at hand
    shared: dict[object, Any] = field(default_factory=dict)  # for defenses that one job runs on this case
    pretrained: Mapping[str, bytes] = field(default_factory=dict)  # models that are already downloaded, by name

    @property
    def network(self) -> Network:
        """The model, frozen. `network.fork()` is a copy to train."""
        return self.suspect.network

    @property
    def images(self) -> Tensor:
        """The clean images, in [0, 1]."""
        return as_float(self.suspect.images)

    @property
    def labels(self) -> Tensor:
        """Their classes."""
        return self.suspect.labels

    def logits(self, images: Tensor) -> Tensor:
        """The unchanged model's logits, for any number of images."""
        known = self.known(images)
        return self.network.logits(images) if known is None else known

    def among(self, index: Tensor) -> "Case":
        """The same case with only some of the clean images."""
        fewer = Suspect(self.network, self.suspect.images[index], self.labels[index], self.suspect.fingerprint)
        return replace(self, suspect=fewer, shared={})

    def training(self, parameters: Iterable[Tensor], loss: Loss, steps: int | None = None, **options: Any) -> Training:
        """A training on the clean set with crops and flips: by default SGD at a constant rate, with no decay.

        `options` are fields of `TrainConfig`. With `steps`, an epoch is that many batches.
        """

        def augmented(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            return loss(augment(x, "crop_flip", self.flip, generator), y, generator)

        config = TrainConfig(**{"epochs": 1, "optimizer": "sgd", "schedule": "constant", "weight_decay": 0} | options)
        return Training(parameters, augmented, self.suspect.images, self.labels, config, self.seed, steps)  # type: ignore[arg-type]

    def fine_tune(self, network: Network, loss: Loss, epochs: int, lr: float, **options: Any) -> None:
        """Train a fork's weights in training mode. Unless `options` say otherwise, with one cycle of SGD."""
        options = {"schedule": "one_cycle", "weight_decay": 1e-4, "batch_size": 64, **options}
        network.train()
        self.training(network.parameters(), loss, epochs=epochs, lr=lr, **options).run()
        network.eval()

    def accuracy(self, logits: Tensor) -> float:
        """The percentage of the clean images that these logits classify rightly."""
        return 100 * float((logits.argmax(1) == self.labels).float().mean())


def cross_entropy(network: Network, hook: Hook = Site.activate) -> Loss:
    """The plain loss for `Case.fine_tune`."""
    return lambda x, y, generator: F.cross_entropy(network(x, hook), y)
