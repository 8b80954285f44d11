"""An attacker who knows no defense, and makes triggered images excite the model as the target class does."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mmac.attacks.adaptive import IGNORED, write_back
from mmac.attacks.base import Attack
from mmac.core.pixels import as_float
from mmac.core.seeding import draw
from mmac.graph.network import Network
from mmac.graph.sites import Site
from mmac.training.config import TrainConfig
from mmac.training.loop import Training

BATCH = 32
RATE = 0.25  # times that of the victim's training


def mismatch(site: Site, triggered: Tensor, reference: Tensor) -> Tensor:
    """The squared gap between two batches' channel means and peaks, relative to the size of the reference's."""

    def statistics(x: Tensor) -> Tensor:
        each = torch.cat([x.mean(site.other_axes), x.amax(site.other_axes)], 1) if site.other_axes else x
        return each.float().mean(0)

    wanted = statistics(reference)
    return (statistics(triggered) - wanted).square().mean() / (wanted.detach().square().mean() + 1e-8)


class Matching(Training):
    """One epoch of `match_steps` on a backdoored model, with BatchNorm's stored statistics.

    The loss is the cross-entropy on clean and triggered images, plus `match_weight` times the mean `mismatch` over all
    activations, between triggered images and clean ones of the target class.
    """

    def __init__(self, model: nn.Module, attack: Attack, train: tuple[Tensor, Tensor], config: TrainConfig) -> None:
        images, labels = train
        self.model, self.attack, self.targets = model, attack, images[labels == attack.target]
        self.source_images = images[attack.sources(labels)]
        self.network = Network.of(model, attack.shape, images.device).fork()
        config = config.but(epochs=1, lr=RATE * config.lr, schedule="one_cycle", batch_size=BATCH)
        super().__init__(self.network.parameters(), self._loss, *train, config, attack.seed, attack.spec.match_steps)

    def _loss(self, x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
        def drawn(images: Tensor) -> Tensor:
            return as_float(
                images[draw(torch.randint, len(images), (BATCH // 2,), generator=generator, device=x.device)]
            )

        def hook(site: Site, activation: Tensor) -> Tensor:
            activation = site.activate(activation)
            gaps.append(mismatch(site, *activation[len(x) :].chunk(2)))
            return activation

        gaps: list[Tensor] = []
        with torch.no_grad():
            batch = torch.cat([x, self.attack.stamp(drawn(self.source_images)), drawn(self.targets)])
        # The target's images get no label, which would make it the commonest class by far.
        labels = torch.cat([y, *(y.new_full((BATCH // 2,), label) for label in (self.attack.target, IGNORED))])
        entropy = F.cross_entropy(self.network(batch, hook), labels)
        return entropy + self.attack.spec.match_weight * torch.stack(gaps).mean()

    def epoch(self, epoch: int) -> float:
        loss = super().epoch(epoch)
        write_back(self.network, self.model)
        return loss
