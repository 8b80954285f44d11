"""Whether another class order, normalisation or channel order fits the clean images far better."""

import shlex
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from mmac.core.pixels import as_float
from mmac.core.seeding import stream

Values = tuple[float, ...]
PLAIN: tuple[Values, Values] = ((0,), (1,))
NORMALISATIONS: list[tuple[Values, Values]] = [
    PLAIN,
    ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),  # ImageNet's
    ((0.5,), (0.5,)),
    ((0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.201)),  # as most CIFAR-10 code has it
    ((0.1307,), (0.3081,)),  # MNIST's
    ((0,), (0.00392157,)),  # bytes as they are
    ((0.4078, 0.4588, 0.485), (0.00392157,)),  # Caffe's, which is in BGR
]
GLANCE, LOOK = 48, 256  # images that every reading is tried on, and that the best few then are
GAIN = 0.05  # of accuracy, below which no reading is far better
PLAUSIBLE = 0.4  # of the way from chance to all right, which another class order must reach
SIGNIFICANCE = 3.5  # standard errors, since many readings are tried


class Reading(NamedTuple):
    """How images are prepared for a model."""

    mean: Values = PLAIN[0]
    std: Values = PLAIN[1]
    bgr: bool = False

    def apply(self, x: Tensor) -> Tensor:
        """What the model's first layer is given."""
        return ((x.flip(1) if self.bgr else x) - _column(self.mean, x)) / _column(self.std, x)

    def undo(self, x: Tensor) -> Tensor:
        """The images that `apply` would turn into these."""
        x = x * _column(self.std, x) + _column(self.mean, x)
        return x.flip(1) if self.bgr else x


class Misread(NamedTuple):
    """A better reading. `order` gives, for each of the model's outputs, the label that it turns out to be."""

    reading: Reading
    order: list[int] | None
    before: float
    after: float


def _column(values: Values, like: Tensor) -> Tensor:
    return torch.tensor(values).float().view(-1, 1, 1).to(like.device)


def far_better(right: Tensor, before: Tensor) -> bool:
    """Whether one set of answers beats another on the same images by more than chance could (McNemar's test)."""
    won, lost = int((right & ~before).sum()), int((before & ~right).sum())
    return won - lost >= max(GAIN * len(right), SIGNIFICANCE * (won + lost) ** 0.5, 1)


def find_misread(
    logits: Callable[[Tensor], Tensor], images: Tensor, labels: Tensor, answers: Tensor, given: Reading
) -> Misread | None:
    """Try the usual readings on a model that has the `given` one inside it. `answers` are its logits."""
    index = torch.randperm(len(images), generator=stream("misreads"))[:LOOK]
    labels, classes, channels = labels.cpu()[index], answers.shape[1], images.shape[1]
    own = answers.argmax(1).cpu()[index]
    if (own != labels).float().mean() < GAIN:
        return None

    @cache
    def read(reading: Reading, count: int) -> Tensor:
        x = as_float(images[index[:count]])
        return own[:count] if reading == given else logits(given.undo(reading.apply(x))).argmax(1).cpu()

    def glance(reading: Reading, reorder: bool) -> int:
        found = read(reading, GLANCE)
        found = torch.tensor(_order(found, labels[:GLANCE], classes))[found] if reorder else found
        return int((found == labels[:GLANCE]).sum())

    pairs = [pair for pair in (given[:2], *NORMALISATIONS) if max(map(len, pair)) in (1, channels)]
    flips = (given.bgr, not given.bgr)[: 1 + (channels == 3)]
    readings = list(dict.fromkeys(Reading(*pair, bgr) for pair in pairs for bgr in flips))
    # Of two explanations that do about as well, the earlier stands: that which changes less, or is more usual.
    readings.sort(key=lambda each: (each[:2] != given[:2]) + (each.bgr != given.bgr))
    before = right = own == labels
    best = None
    for reorder in (False, True):
        top = max(glance(each, reorder) for each in readings)
        hopeful = [each for each in readings if glance(each, reorder) >= max(top - 3, glance(given, reorder) + 1)]
        for reading in (given, *hopeful[:3]):
            found = read(reading, LOOK)
            now = (_crossed(found, labels, classes) if reorder else found) == labels
            plausible = not reorder or now.float().mean() >= PLAUSIBLE + (1 - PLAUSIBLE) / classes
            if plausible and far_better(now, before) and (best is None or now.sum() - right.sum() > GAIN * len(now)):
                order = _order(found, labels, classes) if reorder else None
                right, best = now, Misread(reading, order, float(before.float().mean()), float(now.float().mean()))
    return best


def _order(answers: Tensor, labels: Tensor, classes: int) -> list[int]:
    """The label for each output under which most answers are right. A tie leaves an output its own."""
    counts = (0.5 * torch.eye(classes) / classes).index_put((answers, labels), torch.tensor(1.0), accumulate=True)
    return linear_sum_assignment(counts.numpy(), maximize=True)[1].tolist()


def _crossed(answers: Tensor, labels: Tensor, classes: int) -> Tensor:
    """The answers reordered, each quarter by the order that the others fit, so that luck counts for nothing."""
    folds, reordered = torch.arange(len(labels)) % 4, answers.clone()
    for fold in range(4):
        order = torch.tensor(_order(answers[folds != fold], labels[folds != fold], classes))
        reordered[folds == fold] = order[answers[folds == fold]]
    return reordered


def advice(misread: Misread, given: Reading, names: Sequence[str] | None, flags: bool) -> str:
    """What to change: the command's `flags`, or else the caller's model and labels."""
    reading, order, changes, remedies = misread.reading, misread.order, [], []
    if reading[:2] != given[:2]:
        mean, std = (",".join(f"{value:g}" for value in values) for values in reading[:2])
        changes.append("without that normalisation" if reading[:2] == PLAIN else "with another normalisation")
        remedies.append(f"--mean {mean} --std {std}" if flags else f"put (x − [{mean}]) / [{std}] inside the model")
    if reading.bgr != given.bgr:
        changes.append(f"with the channels in {'BGR' if reading.bgr else 'RGB'} order")
        remedies.append(("--bgr" if reading.bgr else "--rgb") if flags else "put x.flip(1) inside the model")
    if order is not None:
        changes.append("with another class order")
        listed = ",".join(names[label] if names else str(label) for label in order)
        if len(order) > 100 or (names and any("," in name for name in names)):
            remedies.append("--classes FILE, naming the model's classes in order" if flags else "renumber the labels")
        else:
            remedies.append(f"--classes {shlex.quote(listed)}" if flags else f"its outputs are the labels {listed}")
    remedy = f"Pass {' '.join(remedies)}" if flags else f"To mend it: {'; '.join(remedies)}"
    return (
        f"The model does far better {' and '.join(changes)}: {misread.after:.0%} right, against "
        f"{misread.before:.0%} as given. {remedy}"
    )
