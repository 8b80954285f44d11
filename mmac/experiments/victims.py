"""Making one attacked model from its specification."""

from collections.abc import Callable, Iterator

import safetensors.torch
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mmac.attacks import ATTACKS
from mmac.attacks.adaptive import Adaptation
from mmac.attacks.aware import GuardAware
from mmac.attacks.base import Attack, WeightEdit
from mmac.attacks.matching import Matching
from mmac.attacks.reestimation import batch_norms, reestimate_batchnorm
from mmac.attacks.several import FurtherBackdoors
from mmac.core.checkpoints import dumps as dumps
from mmac.core.errors import MMACError
from mmac.core.seeding import seeded
from mmac.data.dataset import Dataset, Split
from mmac.experiments.spec import VictimSpec
from mmac.graph.network import Network
from mmac.graph.wrappers import logits_of
from mmac.guard.config import RepairConfig
from mmac.models.start import starting_model
from mmac.models.weights import load_state, stored_weights
from mmac.training.augmentation import augment
from mmac.training.loop import Training

LOSS_SAMPLE = 256  # training images on which an edited model's loss is taken


def tensors(split: Split, device: torch.device) -> tuple[Tensor, Tensor]:
    """A split's images and labels on a device."""
    return torch.tensor(split.images, device=device), torch.tensor(split.labels, device=device)


class Victim(nn.Module):
    """A classifier and the attack on it. Its `state_dict` holds the weights and the whole trigger."""

    def __init__(
        self,
        spec: VictimSpec,
        data: Dataset,
        device: torch.device,
        saved: bytes | None = None,
        fetched: bytes | None = None,
    ) -> None:
        """`saved` is a trained victim's state, and `fetched` a pretrained model that is already downloaded."""
        super().__init__()
        self.spec, self.data, self.device = spec, data, device
        with seeded("init", spec.seed):
            bare, self.model = starting_model(spec.model, data.shape[0], data.classes, fetched)
        if spec.attack.weights and saved is None:
            load_state(bare, stored_weights(spec.attack.weights, bare), spec.attack.weights)
        kind = ATTACKS.find(spec.attack.trigger)
        self.attack: Attack = kind(spec.attack, data.shape, data.classes, spec.seed)
        self.attack.check_model(self.model)
        if spec.attack.reestimate_batchnorm and not batch_norms(self.model):
            raise MMACError(f"{spec.model.name} has no BatchNorm to re-estimate. Remove reestimate_batchnorm.")
        self.further = FurtherBackdoors(self.attack)
        if saved is not None:
            self.load_state_dict(safetensors.torch.load(saved))
        self.to(device).eval()

    def network(self) -> Network:
        """The classifier as defenses run it."""
        network = Network.of(self.model, self.data.shape, self.device)
        if network.classes != self.data.classes:
            raise MMACError(
                f"{self.spec.model.name} has {network.classes} outputs, but the data set has "
                f"{self.data.classes} classes. Make them agree."
            )
        return network

    def learn(
        self,
        parent: "Victim | None",
        clean: Split,
        defense: RepairConfig,
        checkpoint: bytes | None = None,
        done: int = 0,
        due: Callable[[], bool] = lambda: True,
    ) -> Iterator[tuple[float, bytes]]:
        """Train, yielding each epoch's loss and a checkpoint from which to go on after `done` epochs.

        `clean` and `defense` are the defender's, and only the adaptive attacker reads them. An epoch's checkpoint
        is empty unless one is `due`.
        """
        spec, config = self.spec, self.spec.training
        if spec.attack.weights and not spec.attack.reestimate_batchnorm:
            return
        images, labels = tensors(self.data.train, self.device)
        # Other people's models may call .view, which a channels-last tensor refuses.
        layout = torch.contiguous_format if ":" in spec.model.name else torch.channels_last
        self.to(memory_format=layout)
        state = safetensors.torch.load(checkpoint) if checkpoint else {}
        moments = {k.removeprefix("moments."): state.pop(k) for k in list(state) if k.startswith("moments.")}

        def loss(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            def classify(batch: Tensor) -> Tensor:
                batch = augment(batch, config.augment, self.data.flip, generator)
                return logits_of(self.model(batch.contiguous(memory_format=layout)))

            return self.attack.loss(classify, x, y, generator)

        def edited() -> tuple[float, bytes]:
            return float(F.cross_entropy(self.network().logits(images[:LOSS_SAMPLE]), labels[:LOSS_SAMPLE])), b""

        training: Training
        if spec.attack.reestimate_batchnorm:
            assert parent is not None
            self.load_state_dict(parent.state_dict())
            reestimate_batchnorm(self.model, images, spec.seed)
            yield edited()
            return
        if spec.attack.adaptive_beta is not None:
            assert parent is not None
            self.load_state_dict(state or parent.state_dict())
            kind = GuardAware if spec.attack.adaptive_knows == "guard" else Adaptation
            training = kind(self.model, self.attack, (images, labels), tensors(clean, self.device), config, defense)
        elif spec.attack.match_steps:
            assert parent is not None
            self.load_state_dict(state or parent.state_dict())
            training = Matching(self.model, self.attack, (images, labels), config)
        elif isinstance(self.attack, WeightEdit):
            assert parent is not None
            self.model.load_state_dict(parent.model.state_dict())
            self.attack.edit(self.model)
            yield edited()
            return
        else:
            if state:
                self.load_state_dict(state)
            else:
                for attack in (self.attack, *self.further):
                    attack.prepare(images, labels)
            poisoned = self.attack.poison(images, labels, parent.network() if parent else None)
            images, labels = self.further.poison((images, labels), poisoned)
            training = Training(
                self.parameters(), loss, images, labels, config, spec.seed, capture=self.attack.capturable
            )
            self.train()
        training.restore(moments)
        for epoch in range(done, training.config.epochs):
            mean_loss = training.epoch(epoch)
            if type(training) is Training:
                self.attack.after_epoch(self.model)
            moments = {f"moments.{name}": value for name, value in training.state().items()}
            yield mean_loss, dumps(self.state_dict() | moments) if due() else b""
        self.eval()
