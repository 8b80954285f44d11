"""The natural transformations in the student's batches: random ones, and variants of those that the search found."""

from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from mmac.guard.probes.natural_search import NaturalSearch
from mmac.guard.probes.transformations import Transformations, random_latents

TEMPERATURE = 0.4  # typical margins. One that was found is drawn e times as often as one that falls so far short of it
WEAKEST, JITTER = 0.4, 0.3  # a variant has at least this share of the latent that was found, and this much noise
NONE = -1  # in place of a family or a class


class NaturalMix(NamedTuple):
    """All on the CPU.

    Attributes:
        bearable: The families that random transformations come from.
        found: The transformations that the search climbed.
        classes: The class that each of them goes to.
        margins: Its mean margin there, in typical margins.
    """

    bearable: Tensor
    found: Transformations
    classes: Tensor
    margins: Tensor

    @classmethod
    def of(cls, search: NaturalSearch) -> Self:
        """From all that a search has found so far."""
        transformations, classes, margins = zip(*search.found, strict=True)
        found = Transformations(*map(torch.cat, zip(*transformations, strict=True)))
        return cls(torch.tensor(search.bearable or [NONE]), found, torch.cat(classes), torch.cat(margins))

    def variants(self, count: int, generator: Generator, target: int | None = None) -> tuple[Transformations, Tensor]:
        """Weakened and jittered copies of what was found, toward one class or any, and the class of each."""
        margins = self.margins if target is None else self.margins - 100 * (self.classes != target)
        picks = torch.multinomial((margins / TEMPERATURE).softmax(0), count, replacement=True, generator=generator)
        families, latents = self.found.only(picks)
        shares = WEAKEST + (1 - WEAKEST) * torch.rand(count, 1, generator=generator)
        return Transformations(families, shares * latents + JITTER * random_latents(count, generator)), self.classes[
            picks
        ]

    def draw(self, answers: Tensor, generator: Generator) -> tuple[Transformations, Tensor]:
        """For a batch with these answers: each image's transformation, and the class that it was found to go to.

        The first half gets none, the third quarter random ones, and the last variants. An image of a variant's own
        class gets a random one, since the student is taught that the variant speaks against that class.
        """
        count = len(answers)
        place, (variants, classes) = torch.arange(count) / count, self.variants(count, generator)
        varied = (place >= 0.75) & (classes != answers)
        families = self.bearable[torch.randint(len(self.bearable), (count,), generator=generator)]
        families = variants.families.where(varied, families).where(place >= 0.5, NONE)
        latents = variants.latents.where(varied[:, None], random_latents(count, generator))
        return Transformations(families, latents), classes.where(varied, NONE)
