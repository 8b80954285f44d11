"""More backdoors in the same model."""

from collections.abc import Iterator

from torch import Tensor, nn

from mmac.attacks import ATTACKS
from mmac.attacks.base import Attack
from mmac.attacks.spec import AttackSpec
from mmac.core.errors import MMACError
from mmac.core.seeding import stream

Labelled = tuple[Tensor, Tensor]


class FurtherBackdoors(nn.ModuleList):
    """The attacks that one attack's `also` names. They take its poison rate, and the classes after its target."""

    def __init__(self, first: Attack) -> None:
        names = first.spec.also
        if len(names) >= first.classes:
            raise MMACError(
                f"{first.classes} classes are too few targets for {len(names) + 1} backdoors. Shorten also."
            )
        super().__init__()
        for number, name in enumerate(names, 1):
            target = (first.target + number) % first.classes
            spec = AttackSpec(trigger=name, target=target, poison_rate=first.spec.poison_rate)
            seed = stream("further backdoor", first.seed, number).initial_seed()
            self.append(ATTACKS.find(name)(spec, first.shape, first.classes, seed))

    def __iter__(self) -> Iterator[Attack]:
        return (module for module in super().__iter__() if isinstance(module, Attack))

    def poison(self, clean: Labelled, poisoned: Labelled) -> Labelled:
        """Add each backdoor to a poisoned training set, on images that no earlier one has taken."""
        images, labels = poisoned
        for attack in self:
            free = ((images == clean[0]).flatten(1).all(1) & (labels == clean[1])).nonzero()[:, 0]
            more = attack.poison(images[free], labels[free], None)
            images, labels = images.index_copy(0, free, more[0]), labels.index_copy(0, free, more[1])
        return images, labels
