"""Making the examples that the `trigger` signal is fitted to."""

import torch
from torch import Generator, Tensor

from mmac.core.pixels import as_bytes, as_float
from mmac.guard.probes.targets import STANDS_OUT, Probes
from mmac.guard.probes.trigger_inversion import Search
from mmac.guard.signals.activations import observe_all
from mmac.guard.signals.trigger_likeness import TriggerLikeness
from mmac.guard.student.natural_mix import NaturalMix
from mmac.method.suspect import Suspect

NATURAL, INVERTED = 96, 24  # examples for a class: with variants of its natural triggers, and with each other trigger


def fit_likeness(
    learning: Suspect, probes: Probes, natural: NaturalMix | None, suspected: list[int], generator: Generator
) -> TriggerLikeness:
    """The signal, not yet standardised.

    It knows only of triggers that stood out toward a suspected class. Any other is an ordinary adversarial example,
    whose direction says nothing about the backdoor.
    """
    clear = {kind: each for kind, each in probes.triggers.items() if each.p_value <= STANDS_OUT}

    def stamped(kind: str, found: Search) -> Tensor:
        count, odds = NATURAL if kind == "natural" else INVERTED, (learning.labels.cpu() != found.target) + 1e-9
        x = as_float(learning.images[torch.multinomial(odds, count, replacement=True, generator=generator)])
        if natural and kind == "natural":
            return as_bytes(natural.variants(count, generator, found.target)[0].stamp(x, torch.arange(count)))
        return as_bytes(found.triggers.stamp(x, found.best))

    fooled = {
        target: observe_all(learning.network, torch.cat(examples))
        for target in suspected
        if (examples := [stamped(kind, each) for kind, each in clear.items() if each.target == target])
    }
    signal = TriggerLikeness()
    return signal.contrast(observe_all(learning.network, learning.images), fooled) if fooled else signal
