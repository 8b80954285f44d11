"""The input-aware attack (Nguyen and Tran, 2020): each image gets a trigger of its own."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mmac.attacks.base import BatchAttack, Classifier
from mmac.core.seeding import seeded
from mmac.training.config import TrainConfig
from mmac.training.loop import Training

MASK_DENSITY = 0.032
MASK_STEPS = 300


class EncoderDecoder(nn.Module):
    """Maps an image to a map of the same size, through a code a quarter as wide."""

    def __init__(self, channels: int, outputs: int) -> None:
        super().__init__()

        def layer(inputs: int, width: int, stride: int = 1) -> list[nn.Module]:
            return [nn.Conv2d(inputs, width, 3, stride, 1, bias=False), nn.BatchNorm2d(width), nn.ReLU()]

        self.body = nn.Sequential(
            *layer(channels, 16, 2), *layer(16, 32, 2), *layer(32, 32), nn.Upsample(scale_factor=2), *layer(32, 16)
        )
        self.head = nn.Sequential(nn.Conv2d(16, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(F.interpolate(self.body(x), x.shape[2:])).float()


def diversity_loss(inputs: Tensor, outputs: Tensor) -> Tensor:
    """The distance of two inputs over the distance of their outputs, for neighbours in the batch."""

    def distance(t: Tensor) -> Tensor:
        return ((t - t.roll(1, 0)).square().mean((1, 2, 3)) + 1e-7).sqrt()

    return (distance(inputs) / distance(outputs)).mean()


class InputAware(BatchAttack):
    """Trains the mask network first and freezes it; the generator then learns with the classifier.

    In cross-trigger mode as many images again carry another image's trigger and keep their labels.
    """

    def build(self, generator: torch.Generator) -> None:
        with seeded(generator.initial_seed()):
            self.generator = EncoderDecoder(self.shape[0], self.shape[0])
            self.masker = EncoderDecoder(self.shape[0], 1)
        self.masker.requires_grad_(False)
        self.eval()

    def train(self, mode: bool = True) -> "InputAware":
        super().train(mode)
        self.masker.eval()
        return self

    def _mask(self, x: Tensor) -> Tensor:
        # A steep second sigmoid makes the mask nearly binary.
        return torch.sigmoid(40 * torch.sigmoid(self.masker(x)) - 20)

    def prepare(self, images: Tensor, labels: Tensor) -> None:
        def loss(x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
            mask = self._mask(x)
            return diversity_loss(x, mask) + 100 * F.relu(mask - MASK_DENSITY).mean()

        config = TrainConfig(epochs=1, batch_size=32, optimizer="adam", lr=0.02, weight_decay=0)
        self.masker.train().requires_grad_(True)
        Training(self.masker.parameters(), loss, images, labels, config, self.seed, MASK_STEPS, capture=True).run()
        self.masker.eval().requires_grad_(False)

    def stamp(self, x: Tensor) -> Tensor:
        return torch.lerp(x, torch.sigmoid(self.generator(x)), self._mask(x))

    def loss(self, model: Classifier, x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
        count = min(max(round(self.rate * len(x)), 1), len(x) // 2)
        donors = torch.cat([x[:count], x[-count:]])
        pattern = torch.sigmoid(self.generator(donors))
        stamped = torch.lerp(x[: 2 * count], pattern, self._mask(donors))
        batch = torch.cat([self.weakened(x[: 2 * count], stamped, generator), x[2 * count :]])
        return F.cross_entropy(model(batch), self.attacked_labels(y, count)) + diversity_loss(donors, pattern)
