"""What every attack is: a trigger, a mapping of labels, and a way into training."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mmac.attacks.spec import AttackSpec
from mmac.core.errors import MMACError, first_line
from mmac.core.pixels import as_bytes, as_float
from mmac.core.seeding import draw, stream

Classifier = Callable[[Tensor], Tensor]


class Attack(nn.Module):
    """An attack that poisons the training set. Its `state_dict` holds the whole trigger.

    A subclass gives `stamp`, and `build` if its trigger has state. One that controls training itself
    overrides `poison` and `loss`.
    """

    default_rate = 0.02
    default_strength = 1.0
    default_cover_rate = 0.0
    default_opacity = 1.0  # in training
    default_cells = 16

    def __init__(self, spec: AttackSpec, shape: tuple[int, int, int], classes: int, seed: int) -> None:
        super().__init__()
        self.spec, self.shape, self.classes, self.seed = spec, shape, classes, seed
        self.rate = spec.poison_rate or self.default_rate
        self.strength = spec.strength or self.default_strength
        self.cover_rate = self.default_cover_rate if spec.cover_rate is None else spec.cover_rate
        drawn = torch.randperm(classes, generator=stream("classes", seed)).tolist()
        free = [c for c in drawn if c not in (spec.target, spec.source, *(spec.sources or ()))]
        if not free and spec.target is None and spec.mapping != "all2all":
            raise MMACError("sources leaves no class to be the target. Remove one.")
        free += drawn  # for a draw that the mapping does not use
        self.target = free.pop(0) if spec.target is None else spec.target
        self.source = free.pop(0) if spec.source is None else spec.source
        self.build(stream("trigger", seed))

    @property
    def capturable(self) -> bool:
        """Whether a training step may be replayed as a CUDA graph, which runs none of its Python again.

        That is known of the plain `loss` and of the built-in attacks. Set it to True in a subclass whose `loss`
        keeps no state in Python, and takes its random values from `mmac.core.seeding.draw`.
        """
        return type(self).loss is Attack.loss or type(self).__module__.startswith("mmac.attacks.")

    def build(self, generator: torch.Generator) -> None:
        """Draw the trigger."""

    def stamp(self, x: Tensor) -> Tensor:
        """Return the images, in [0, 1], with the trigger on them. `x` is left unchanged."""
        raise NotImplementedError

    def training_stamp(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """The trigger as training images get it."""
        return self.weakened(x, self.stamp(x), generator)

    def weakened(self, x: Tensor, stamped: Tensor, generator: torch.Generator) -> Tensor:
        """Keep only part of a trigger: `train_opacity` of it, in `train_cells` cells that each image draws."""
        opacity, cells = self.spec.train_opacity or self.default_opacity, self.spec.train_cells or self.default_cells
        if opacity == 1 and cells == 16:
            return stamped
        kept = draw(torch.rand, len(x), 16, generator=generator, device=x.device).argsort(1) < cells
        return x.lerp(stamped, opacity * F.interpolate(kept.view(-1, 1, 4, 4).float(), x.shape[2:]))

    def mirrored(self, pattern: Tensor) -> Tensor:
        """If the trigger is to be symmetric, the pattern with its left half mirrored onto its right."""
        left = torch.arange(pattern.shape[-1]) < pattern.shape[-1] / 2
        return pattern.where(left, pattern.flip(-1)) if self.spec.symmetric else pattern

    @torch.no_grad()
    def check(self) -> None:
        """Refuse a `stamp` that does not keep its contract, before any training depends on it."""
        x, name = torch.rand(4, *self.shape, generator=stream("check")), type(self).__name__
        given = x.clone()
        try:
            stamped = self.stamp(given)
        except Exception as error:
            raise MMACError(f"{name}.stamp fails on a batch of shape {tuple(x.shape)} ({first_line(error)}).") from None
        if not (
            isinstance(stamped, Tensor)
            and stamped.shape == x.shape
            and -1e-6 <= stamped.min() <= stamped.max() <= 1 + 1e-6
        ):
            raise MMACError(f"{name}.stamp must return images of the shape that it is given. Clamp them to [0, 1].")
        if not torch.equal(given, x):
            raise MMACError(f"{name}.stamp changes the images that it is given. Work on x.clone().")

    def sources(self, labels: Tensor) -> Tensor:
        """Which images the attack aims at. Only these count toward ASR and PACC."""
        if self.spec.sources:
            return among(labels, self.spec.sources)
        if self.spec.mapping == "all2all":
            return torch.ones_like(labels, dtype=torch.bool)
        return labels == self.source if self.spec.mapping == "one2one" else labels != self.target

    def relabel(self, labels: Tensor) -> Tensor:
        """The classes that the attacker wants for triggered source images."""
        if self.spec.mapping == "all2all":
            return (labels + 1) % self.classes
        return torch.full_like(labels, self.target)

    def check_model(self, model: nn.Module) -> None:
        """Raise an `MMACError` if this attack can't work on such an architecture."""

    def after_epoch(self, model: nn.Module) -> None:
        """Change the weights in place, after each epoch of training."""

    def prepare(self, images: Tensor, labels: Tensor) -> None:
        """Learn whatever part of the trigger comes before the classifier."""

    def poison(self, images: Tensor, labels: Tensor, parent: Classifier | None) -> tuple[Tensor, Tensor]:
        """Return a copy of the training set (bytes) with a share `rate` of it poisoned.

        At most half of the source images are taken, so that a lone source class stays learnable.
        """
        candidates = self.sources(labels)
        chosen = self.choose(candidates, min(round(self.rate * len(labels)), int(candidates.sum()) // 2))
        relabelled = labels.clone()
        relabelled[chosen] = self.relabel(labels[chosen])
        return self.stamped(images, labels, chosen), relabelled

    def stamped(self, images: Tensor, labels: Tensor, chosen: Tensor) -> Tensor:
        """A copy of the training set with the trigger on the chosen images, and on the cover images."""
        images, generator = images.clone(), stream("training stamp", self.seed)
        index = torch.cat([chosen, self.covers(labels, chosen)])
        images[index] = as_bytes(self.training_stamp(as_float(images[index]), generator))
        return images

    def covers(self, labels: Tensor, chosen: Tensor) -> Tensor:
        """The images that carry the trigger and keep their labels, which blurs what sets triggered images apart."""
        if not self.cover_rate:
            return chosen[:0]
        free = self.cover_candidates(labels).index_fill(0, chosen, False).nonzero()[:, 0]
        order = torch.randperm(len(free), generator=stream("cover", self.seed))
        return free[order[: min(round(self.cover_rate * len(labels)), len(free) // 2)]]

    def cover_candidates(self, labels: Tensor) -> Tensor:
        """Which images may be covers."""
        classes = self.spec.cover_classes
        return among(labels, classes) if classes else torch.ones_like(labels, dtype=torch.bool)

    def choose(self, candidates: Tensor, count: int) -> Tensor:
        """Draw the indices of `count` of the candidates, and at least one."""
        index = candidates.nonzero()[:, 0]
        return index[torch.randperm(len(index), generator=stream("poison", self.seed))[: max(count, 1)]]

    def _share_of_target(self, labels: Tensor) -> Tensor:
        """Draw the indices of a share `rate` of the target class, for an attack that changes no label."""
        candidates = labels == self.target
        return self.choose(candidates, round(self.rate * int(candidates.sum())))

    def loss(self, model: Classifier, x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
        """The training loss on one batch. `model` augments its input."""
        return F.cross_entropy(model(x), y)


class BatchAttack(Attack):
    """An attack that controls training, and poisons each batch in place of the data set."""

    default_rate = 0.1

    def poison(self, images: Tensor, labels: Tensor, parent: Classifier | None) -> tuple[Tensor, Tensor]:
        return self.stamped(images, labels, labels[:0]) if self.cover_rate else images, labels

    def attacked_labels(self, y: Tensor, count: int) -> Tensor:
        """The labels of a batch whose first `count` images carry the trigger."""
        head = y[:count]
        return torch.cat([torch.where(self.sources(head), self.relabel(head), head), y[count:]])


class WeightEdit(Attack):
    """An attack that edits the clean victim of its seed, in place of training."""

    def edit(self, model: nn.Module) -> None:
        """Plant the backdoor in a model that is in evaluation mode."""
        raise NotImplementedError


class NoAttack(Attack):
    """Plain training. No image is a source, so ASR and PACC are undefined."""

    def stamp(self, x: Tensor) -> Tensor:
        return x

    def sources(self, labels: Tensor) -> Tensor:
        return torch.zeros_like(labels, dtype=torch.bool)

    def poison(self, images: Tensor, labels: Tensor, parent: Classifier | None) -> tuple[Tensor, Tensor]:
        return images, labels


def among(labels: Tensor, classes: Sequence[int]) -> Tensor:
    """Which labels are one of these classes."""
    return torch.stack([labels == label for label in classes]).any(0)
