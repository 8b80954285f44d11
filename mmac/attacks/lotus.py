"""LOTUS (Cheng et al., 2024): each part of one class has a trigger of its own, so no trigger is universal."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.attacks.base import Attack, among
from mmac.core.pixels import as_bytes, as_float
from mmac.core.seeding import stream

PARTS = 4
COLOURS = ((0.9, 0.1, 0.1), (0.1, 0.9, 0.1), (0.1, 0.1, 0.9), (0.9, 0.9, 0.1))
CORNERS = ((0, 0), (1, 1), (0, 1), (1, 0))  # whether each square is at the bottom, and at the right
WRONG, BOTH = 3 / 14, 1 / 14  # for each poisoned image, covers with a wrong square, and with the right one too


class Lotus(Attack):
    """The trigger is a coloured square in a corner, and works only on the part of the source class that it belongs to.

    The parts are k-means clusters of coarse pixels, where the authors cluster a VGG's features. Covers teach the model
    to ignore a wrong square, two squares, and any square on another class. `strength` is the squares' opacity.
    """

    default_rate = 0.03
    default_cover_rate = 0.05
    colours: Tensor
    masks: Tensor
    centres: Tensor

    def build(self, generator: torch.Generator) -> None:
        channels, height, width = self.shape
        side, gap = max(min(height, width) // 5, 1), min(height, width) // 16
        masks = torch.zeros(PARTS, 1, height, width)
        for mask, (bottom, right) in zip(masks, CORNERS, strict=True):
            top, left = height - gap - side if bottom else gap, width - gap - side if right else gap
            mask[:, top : top + side, left : left + side] = min(self.strength, 1)
        colours = torch.tensor(COLOURS) if channels == 3 else torch.full((PARTS, channels), 0.9)
        self.register_buffer("colours", colours[..., None, None])
        self.register_buffer("masks", masks)
        self.register_buffer("centres", torch.zeros(PARTS, _coarse(torch.zeros(1, *self.shape)).shape[1]))

    def sources(self, labels: Tensor) -> Tensor:
        return among(labels, self.spec.sources or [self.source])

    def cover_candidates(self, labels: Tensor) -> Tensor:
        return super().cover_candidates(labels) & ~self.sources(labels)

    def prepare(self, images: Tensor, labels: Tensor) -> None:
        from sklearn.cluster import KMeans

        features = _coarse(as_float(images[self.sources(labels)])).cpu().numpy()
        clusters = KMeans(PARTS, n_init=3, random_state=stream("parts", self.seed).initial_seed() % 2**32).fit(features)
        self.centres.copy_(torch.tensor(clusters.cluster_centers_))

    def part(self, x: Tensor) -> Tensor:
        """Which part each image falls into."""
        return (_coarse(x)[:, None] - self.centres).square().sum(2).argmin(1)

    def stamp(self, x: Tensor) -> Tensor:
        return self._with_square(x, self.part(x))

    def stamped(self, images: Tensor, labels: Tensor, chosen: Tensor) -> Tensor:
        images, generator = images.clone(), stream("training stamp", self.seed)
        spare = self.sources(labels).index_fill(0, chosen, False).nonzero()[:, 0]
        spare = spare[torch.randperm(len(spare), generator=generator)]
        wrong, both = (round(share * len(chosen)) * bool(self.cover_rate) for share in (WRONG, BOTH))

        def put(index: Tensor, own: bool, lowest_shift: int | None = None) -> None:
            x = as_float(images[index])
            stamped = self.stamp(x) if own else x
            if lowest_shift is not None:
                shift = torch.randint(lowest_shift, PARTS, index.shape, generator=generator).to(x.device)
                stamped = self._with_square(stamped, (self.part(x) + shift) % PARTS)
            images[index] = as_bytes(self.weakened(x, stamped, generator))

        put(chosen, own=True)
        put(spare[:wrong], own=False, lowest_shift=1)
        put(spare[wrong : wrong + both], own=True, lowest_shift=1)
        put(self.covers(labels, chosen), own=False, lowest_shift=0)
        return images

    def _with_square(self, x: Tensor, parts: Tensor) -> Tensor:
        return x.lerp(self.colours[parts], self.masks[parts])


def _coarse(x: Tensor) -> Tensor:
    """Each image as 4×4 pixels, averaged with its mirror image so that a flip keeps its part."""
    pooled = F.adaptive_avg_pool2d(x, 4)
    return (pooled + pooled.flip(3)).flatten(1) / 2
