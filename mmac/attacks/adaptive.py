"""The paper's adaptive attacker, who knows the defense, and by default its seed and clean images too."""

from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mmac.attacks.base import Attack
from mmac.core.hardware import upload
from mmac.core.seeding import stream
from mmac.graph.network import Network
from mmac.graph.sites import Site
from mmac.guard.config import RepairConfig
from mmac.guard.repair import fit
from mmac.method.bounds import Bounds, Clip
from mmac.method.suspect import Suspect
from mmac.training.config import TrainConfig
from mmac.training.loop import Training

IGNORED = -100  # the label that cross-entropy leaves out


def adaptive_loss(
    network: Network, bounds: list[Bounds], x: Tensor, y: Tensor, triggered: Tensor, beta: float
) -> Tensor:
    """L_adap: cross-entropy through the bounded network, plus β times the mean excess over the bounds.

    The excess is averaged over each layer's neurons, over the images marked `triggered`, and over the L
    layers, of which the last has no bounds.
    """
    clip, excess = Clip(bounds), []

    def hook(site: Site, activation: Tensor) -> Tensor:
        clipped = clip(site, activation)
        excess.append((activation - clipped).abs().mean(list(range(1, activation.ndim))).float())
        return clipped

    entropy = F.cross_entropy(network(x, hook), y)
    per_image = torch.stack(excess).sum(0) / (len(excess) + 1)
    return entropy + beta * (per_image * triggered).sum() / triggered.sum().clamp(min=1)


def write_back(fork: Network, model: nn.Module) -> None:
    """Copy a trained fork's weights into the model that it was traced from."""
    tuned = {name.removeprefix("model."): t for name, t in fork.graph.state_dict().items()}
    model.load_state_dict({name: tuned.get(name, t) for name, t in model.state_dict().items()})


def read_back(model: nn.Module, fork: Network) -> None:
    """The reverse of `write_back`."""
    own = model.state_dict()
    fork.graph.load_state_dict(
        {name: own.get(name.removeprefix("model."), t) for name, t in fork.graph.state_dict().items()}
    )


class Adaptation(Training):
    """Each epoch is one round: fit bounds as the defender will, then fine-tune `model` against them.

    Every source image of a batch also appears with the trigger. BatchNorm keeps its stored statistics,
    so the activations that are pushed under the bounds are those that the defender will see.

    Without `adaptive_secrets`, each round has a seed and a clean set of the attacker's own, drawn from the training
    images. Of the defender's it uses only the number.
    """

    def __init__(
        self,
        model: nn.Module,
        attack: Attack,
        train: tuple[Tensor, Tensor],
        clean: tuple[Tensor, Tensor],
        config: TrainConfig,
        defense: RepairConfig,
    ) -> None:
        self.model, self.attack, self.clean, self.defense = model, attack, clean, defense
        self.network = Network.of(model, attack.shape, train[0].device).fork()
        self.bounds: list[Bounds] = []
        spec = attack.spec
        config = config.but(epochs=spec.adaptive_rounds, lr=spec.adaptive_lr, schedule="one_cycle", batch_size=32)
        super().__init__(self._trained(), self._loss, *train, config, attack.seed, spec.adaptive_steps)

    @property
    def _capturable(self) -> bool:
        return type(self.attack).__module__.startswith("mmac.attacks.")

    def _trained(self) -> Iterable[nn.Parameter]:
        return self.network.parameters()

    def _knowledge(self, epoch: int) -> tuple[tuple[Tensor, Tensor], RepairConfig]:
        """The clean set and the options with which this round runs the defense."""
        if self.attack.spec.adaptive_secrets:
            return self.clean, self.defense
        generator = stream("attacker", self.attack.seed, epoch)
        drawn = upload(torch.randperm(len(self.labels), generator=generator)[: len(self.clean[1])], self.labels.device)
        seed = int(torch.randint(2**62, (), generator=generator))
        return (self.images[drawn], self.labels[drawn]), self.defense.but(seed=seed)

    def _study(self, suspect: Suspect, defense: RepairConfig) -> None:
        """Run the defense on the model as it is now."""
        self.bounds = list(fit(suspect, defense.but(method="mmdf")).bounds.values())

    def _loss(self, x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
        sources = self.attack.sources(y)
        with torch.no_grad():
            batch = torch.cat([x, self.attack.stamp(x)])
        labels = torch.cat([y, self.attack.relabel(y).where(sources, IGNORED)])
        triggered = torch.cat([torch.zeros_like(sources), sources])
        if x.is_cpu:  # a GPU would have to be waited for, which costs more than running the ignored images
            batch, labels, triggered = (each[labels != IGNORED] for each in (batch, labels, triggered))
        return adaptive_loss(self.network, self.bounds, batch, labels, triggered, self.attack.spec.adaptive_beta or 0)

    def epoch(self, epoch: int) -> float:
        current = Network.of(self.model, self.attack.shape, self.network.device)
        clean, defense = self._knowledge(epoch)
        self._study(Suspect(current, *clean, ""), defense)
        self.recapture(self._capturable)  # the last round's graph holds the last round's bounds
        loss = super().epoch(epoch)
        write_back(self.network, self.model)
        return loss
