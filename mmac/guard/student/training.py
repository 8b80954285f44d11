"""A copy of the model that learns, through the bounds, to give the original's answers on distorted images."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, islice

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.core.capture import CapturedStep
from mmac.core.checkpoints import State, under, within
from mmac.core.descent import Descent
from mmac.core.errors import MMACError
from mmac.core.hardware import autocast, upload, use_bfloat16
from mmac.core.pixels import as_bytes, as_float
from mmac.core.seeding import stream
from mmac.graph.network import Network
from mmac.guard.config import StudentConfig
from mmac.guard.probes.trigger_inversion import Search
from mmac.guard.student.batches import BATCH, SMALL_BATCH, collages, distorted_batches
from mmac.guard.student.model import InputFilter
from mmac.guard.student.natural_mix import NaturalMix
from mmac.guard.student.shortcut_mix import ShortcutMix
from mmac.guard.student.whitening import WhitenedWeights, Whitening, whitenings
from mmac.method.bounds import Clip
from mmac.method.suspect import Suspect
from mmac.training.loop import SHAPES

TEMPERATURE, SOFTER_TEMPERATURE = 3, 6  # under the watch rule, and otherwise: softer answers keep more accuracy
# A step of NUDGE times each layer's weights moves a ResNet-18's logits by less than STEADY of their size. A network
# that it moves further would lose most of its answers at the full rate. It is slowed by the square of that ratio.
NUDGE, STEADY = 0.0003, 0.08
# Times the rate, for whitened steps: in a network of mostly convolutions, and in any other, such as a transformer.
CONVOLUTIONAL, LINEAR = 9, 3
EPSILON = 1e-5  # of Adam. At such a rate, a gradient that is hardly more than rounding must not make a full step
COLLAGES = 8  # for each step, or half as many for a small batch. A few hundred images would be learned by heart
HANDICAP = 0.7  # typical margins, by which a found trigger must come to lower its class's logit
SHARES = (1, 0.7, 0.5, 0.25, 0)  # of its change to the weights, tried in turn


def batch_and_collages(config: StudentConfig) -> tuple[int, int]:
    """The images in each step, and the new ones that are made for it."""
    return (BATCH, COLLAGES) if config.uses_watch_rule else (SMALL_BATCH, COLLAGES // 2)


def _adam(trained: WhitenedWeights, whitened: Mapping[str, Whitening]) -> torch.optim.Adam:
    """A group for each variable, whose `size` is in proportion to its layer's weights, so that one rate suits all."""
    sizes = {name: float(w.square().mean().sqrt()) for name, w in trained.starts.items() if w.ndim > 1}
    usual = float(torch.tensor([*sizes.values(), 0]).median())
    gain = CONVOLUTIONAL if 2 * sum(trained.starts[name].ndim == 4 for name in whitened) > len(whitened) else LINEAR
    sizes |= {name: gain * each.scale * sizes[name] for name, each in whitened.items()}
    groups = [{"params": [each], "size": sizes.get(name, usual)} for name, each in trained.variables.items()]
    return torch.optim.Adam(groups, betas=(0.9, 0.99), eps=EPSILON if whitened else 1e-8, fused=True)


@torch.no_grad()
def sensitivity(
    student: Network,
    clip: Clip,
    optimizer: torch.optim.Optimizer,
    images: Tensor,
    update: Callable[[], None] = lambda: None,
) -> float:
    """By what share of their size the logits move under a first step of Adam, at the rate NUDGE. It is then undone.

    `update` sets the student's weights from what the optimiser steps on.
    """
    moved = [(w, w.clone(), g["size"]) for g in optimizer.param_groups for w in g["params"] if w.grad is not None]
    before = student.logits(images, clip)
    for weight, _, size in moved:
        weight.sub_(weight.grad.sign(), alpha=NUDGE * size)
    update()
    change = student.logits(images, clip) - before
    for weight, kept, _ in moved:
        weight.copy_(kept)
    update()
    return float((change.var(1).sum() / before.var(1).sum().clamp(min=1e-12)).sqrt())


@torch.enable_grad()
def train_student(
    suspect: Suspect,
    clip: Clip,
    view: InputFilter,
    strengths: Mapping[str, float],
    found: Sequence[Search],
    config: StudentConfig,
    progress: Callable[[int], None],
    natural: NaturalMix | None = None,
    shortcuts: ShortcutMix | None = None,
) -> dict[str, tuple[Tensor, Tensor]]:
    """Distil the original into a bounded copy that sees distorted images (Hinton et al., 2015).

    The loss is T² · KL(softmax(f(x) / T) ‖ softmax(student(distort(x)) / T)). It needs no labels, and the student keeps
    the original's BatchNorm statistics. With `natural`, the class that a found trigger goes to gets a head start in
    the student's softmax. The student then overshoots, and so also withstands the real trigger, which is stronger.
    The steps are whitened, except under the watch rule.

    Args:
        suspect: The model, with the images to learn from.
        clip: The bounds.
        view: The filters on the student's input.
        strengths: At which each distortion is used.
        found: Searches whose best trigger is one more distortion.
        config: The options.
        progress: Called with the steps done.
        natural: The natural transformations that half of each batch gets.
        shortcuts: The offsets to late channels that another quarter gets.

    Returns:
        Each weight before and after, by name.
    """
    teacher, steps, generator = suspect.fast(config.precision), config.steps_of_student, stream("student", config.seed)
    student = Network(teacher.program, device := teacher.device, trainable=True, fixed_statistics=True)
    size, new = batch_and_collages(config)
    made = [collages(suspect.images, new, bool(strengths["mirror"]), generator) for _ in range(steps)]
    images = torch.cat([as_bytes(as_float(suspect.images)), *made])
    temperature = TEMPERATURE if config.uses_watch_rule else SOFTER_TEMPERATURE
    answers = (teacher.logits(images) / temperature).softmax(1)
    classes, handicap = torch.arange(teacher.classes, device=device), HANDICAP * suspect.typical_margin()

    weights, whitened = dict(student.graph.named_parameters()), {}
    if not (weights and steps):
        return {}
    if not config.uses_watch_rule:
        with autocast(device, use_bfloat16(config.precision, device)):
            whitened = whitenings(student, images[:BATCH], clip, stream("whitening", config.seed))
    trained = WhitenedWeights(weights, whitened)
    variables, optimizer = trained.variables, _adam(trained, whitened)

    def losses(batch: Tensor, index: Tensor, against: Tensor, amounts: Tensor) -> Iterator[Tensor]:
        # Its activations are as large as the teacher's, and each piece casts all the weights again.
        pieces = map(teacher.pieces, (batch, answers[index], against, amounts[: len(index)]))
        for x, wanted, ahead, added in zip(*pieces, strict=True):
            hook = shortcuts.hook(clip, added, wanted.argmax(1)) if shortcuts else clip
            with autocast(device, use_bfloat16(config.precision, device)):
                logits = student(x, hook) + handicap * (classes == ahead[:, None])
            yield F.kl_div((logits / temperature).log_softmax(1), wanted, reduction="sum") / len(index) * temperature**2

    mix = (natural, answers.argmax(1).cpu()) if natural else None
    amounts = shortcuts.draw(steps, size, stream("shortcuts", config.seed)) if shortcuts else torch.zeros(steps, size)
    batches = distorted_batches(images, view, strengths, found, generator, steps, size, mix)
    data = ((*batch, added) for batch, added in zip(batches, upload(amounts, device), strict=True))
    trained.differentiate(losses(*(first := next(data))))
    slowed = max(sensitivity(student, clip, optimizer, images[:BATCH], trained.update) / STEADY, 1) ** 2
    rate = config.student_lr * (size / BATCH) / slowed
    descent, total, done = Descent([optimizer]), torch.zeros((), device=device), 0

    if saved := suspect.checkpoints.restore(key := suspect.name_of("student", config, *whitened), device):
        for name, weight in under("weights", saved).items():
            variables[name].detach().copy_(weight)
        trained.update()
        descent.restore(under("moments", saved))
        total, done = saved["total"], int(saved["done"])

    def state() -> State:
        return (
            {"total": total, "done": torch.tensor(done)}
            | within("weights", variables)
            | within("moments", descent.state())
        )

    def descend(batch: Tensor, index: Tensor, against: Tensor, amounts: Tensor, rate: Tensor | float) -> Tensor:
        loss = trained.differentiate(losses(batch, index, against, amounts))
        descent.step(rate)
        trained.update()
        return loss

    step = CapturedStep(descend, device, "The student's training")
    for batch in islice(chain([first], data), done, None):
        total += step(*batch, rate * SHAPES["one_cycle"]((done + 0.5) / steps))
        done += 1
        suspect.checkpoints.offer(key, state)
        progress(done)
    if not total.isfinite():
        raise MMACError("The student's training diverged (NaN). Lower student_lr.")
    return {name: (trained.starts[name], w.detach()) for name, w in weights.items()}


def interpolate_weights(
    judges: Suspect, viewed: Tensor, trained: dict[str, tuple[Tensor, Tensor]], clip: Clip, floor: float
) -> tuple[float, dict[str, Tensor], Tensor]:
    """The largest share of the student's change that keeps enough right answers, its weights, and its logits.

    The view alone can cost more than `floor` allows. If no share is enough, it is the one that keeps most.
    """
    network, right = judges.network, judges.correct()

    def weights(share: float) -> dict[str, Tensor]:
        return {name: before.lerp(after, share) for name, (before, after) in trained.items()}

    tried = []
    for share in SHARES:
        logits = Network(network.program, network.device, weights=weights(share)).logits(viewed, clip)
        tried.append((kept := int((logits.argmax(1) == judges.labels)[right].sum()), share, logits))
        if kept >= floor * int(right.sum()):
            break
    _, share, logits = max(tried, key=lambda each: each[:2])
    return share, weights(share), logits
