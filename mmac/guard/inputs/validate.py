"""From what a caller holds to a model and clean images that are known to fit each other."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from pydantic import ValidationError
from torch import nn

from mmac.core.errors import MMACError, MMACWarning, the_classes
from mmac.core.hardware import pick_device
from mmac.core.inputs import SEVERAL_LABELS, as_images, as_labels, check_accuracy, check_count
from mmac.core.pixels import as_float
from mmac.core.samples import unpacked
from mmac.core.schema import Config, explain
from mmac.core.seeding import stream
from mmac.graph.network import Network
from mmac.graph.tracing import Logits, checked_logits, fingerprint
from mmac.guard.inputs.preprocessing_check import Reading, advice, find_misread
from mmac.method.suspect import Suspect

PROBES = 16  # images by which a model's logits are told from its other outputs
FEWEST = 5  # images of a class, from which getting none right is taken for no accident


class ValidatedInput(NamedTuple):
    """A suspect, and what its guard's record says of how it was read."""

    suspect: Suspect
    output: int
    labelled: bool
    misreads: list[str]


def configured(kind: type[Config], given: Any) -> Any:
    """Options from an instance, a dict of its fields, or None."""
    if isinstance(given, kind):
        return given
    if not isinstance(given, Mapping | None):
        raise MMACError(f"config is a {type(given).__name__}. Pass a {kind.__name__}, or a dict of its fields.")
    try:
        return kind.model_validate(dict(given or {}))
    except ValidationError as error:
        raise MMACError(f"The config is invalid.\n{explain(error)}") from None


def with_logits(model: nn.Module, x: torch.Tensor, labels: Any) -> tuple[Logits, int]:
    """A copy of the model that returns its logits alone, and their number."""
    wrapped, index = Logits(model), torch.randperm(len(x), generator=stream("probes"))[:PROBES]
    known = None if labels is None else as_labels(labels, len(x), 1 << 30)[index]
    wrapped.find_output(as_float(x[index]), known)
    return wrapped, checked_logits(wrapped, as_float(x[:2])).shape[1]


def validate_input(
    model: nn.Module,
    images: Any,
    labels: Any,
    device: str,
    reading: Reading | None = None,
    names: Sequence[str] | None = None,
    more_advice: Callable[[Logits, float], str | None] = lambda model, accuracy: None,
) -> ValidatedInput:
    """Trace the model, and check it against the labels. Warns if it is being misread, and stops if hopelessly.

    `reading` is what the command put inside the model, and makes the advice name its flags. `more_advice` is
    given the model and its accuracy, and may name another cause.
    """
    images, own = unpacked(images)
    x, labels = as_images(images), own if labels is None else labels
    check_count(len(x))
    wrapped, _ = with_logits(model, x, labels)
    network = Network.of(wrapped, tuple(x.shape[1:]), pick_device(device))
    given = torch.zeros(len(x), dtype=torch.long) if labels is None else as_labels(labels, len(x), network.classes)
    suspect = Suspect(network, x, given, fingerprint(model))
    logits = suspect.clean_logits(network)
    if labels is None:
        suspect.labels = logits.argmax(1)
    misread = find_misread(network.logits, suspect.images, suspect.labels, logits, reading or Reading())
    found = [advice(misread, reading or Reading(), names, flags=reading is not None)] if misread else []
    if labels is not None and (more := more_advice(wrapped, float(suspect.correct().float().mean()))):
        found = [more] if misread is None or misread.order else [*found, more]
    check_accuracy(suspect.correct(), network.classes, *found)
    found += _missed_classes(suspect, logits, names) + _several_outputs(network, logits)
    for text in found:
        warnings.warn(text, MMACWarning, stacklevel=3)
    return ValidatedInput(suspect, wrapped.output, labels is not None, found)


def _missed_classes(suspect: Suspect, logits: torch.Tensor, names: Sequence[str] | None) -> list[str]:
    """A rare class can be lost whole while the accuracy stays high."""
    labels, classes = suspect.labels.cpu(), logits.shape[1]
    counts, right = (each.bincount(minlength=classes) for each in (labels, labels[suspect.correct().cpu()]))
    unlikely = (1 - right.sum() / counts.sum()) ** counts < 0.01 / classes
    if not (missed := ((right == 0) & (counts >= FEWEST) & unlikely).nonzero()[:, 0].tolist()):
        return []
    named = [names[index] if names and len(names) == classes else str(index) for index in missed]
    same = ", and gives every image the same answer" * (len(logits.argmax(1).unique()) == 1)
    return [
        f"The model gets no image of {the_classes(named)} right{same}. It may be "
        "misread: check its scaling (--mean and --std, or inside the model), its size and the class order."
    ]


def _several_outputs(network: Network, logits: torch.Tensor) -> list[str]:
    share = float(((logits > 0).sum(1) > 1).float().mean())
    if network.squash is not torch.sigmoid or share < 0.05:
        return []
    return [
        f"The model ends in sigmoids, and on {share:.0%} of the clean images several outputs are true at once. Only "
        f"the highest is kept. {SEVERAL_LABELS}"
    ]
