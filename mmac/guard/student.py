"""A copy of the model that learns, through the bounds, to give the original's answers on distorted images."""

from collections.abc import Callable, Mapping, Sequence

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from mmac.core.errors import MMACError
from mmac.core.hardware import autocast, upload, use_bfloat16
from mmac.core.pixels import as_bytes, as_float
from mmac.core.seeding import batches, stream
from mmac.graph.network import Network
from mmac.guard.distortions import DISTORTIONS, noise
from mmac.guard.inversion import Search
from mmac.guard.repaired import View
from mmac.method.bounds import Clip
from mmac.method.config import RepairConfig
from mmac.method.suspect import Suspect
from mmac.training.augmentation import augment
from mmac.training.loop import SHAPES

BATCH = 48
TEMPERATURE = 3
STAMPED = 0.2  # of a batch
# A step of NUDGE times each layer's weights moves a ResNet-18's logits by less than STEADY of their size. A network
# that it moves further would lose most of its answers at the full rate. It is slowed by the square of that ratio.
NUDGE, STEADY = 0.0003, 0.08
COLLAGES = 8  # for each step. A few hundred images alone would be learned by heart
SHARES = (1, 0.7, 0.5, 0.25, 0)  # of its change to the weights, tried in turn


def collages(images: Tensor, count: int, flip: bool, generator: Generator) -> Tensor:
    """New images for the original to answer: shifted, often with a band of another across them, and recoloured."""
    _, channels, height, width = images.shape
    picks = upload(torch.randint(len(images), (2, count), generator=generator), images.device)
    first, second = (augment(as_float(images[each]), "crop_flip", flip, generator) for each in picks)
    used, upright, far, size, contrast = torch.rand(5, count, 1, 1, 1, generator=generator)
    along = torch.where(upright < 0.5, torch.linspace(0, 1, width), torch.linspace(0, 1, height)[:, None])
    band = (torch.where(far < 0.5, along, 1 - along) < 0.2 + 0.55 * size) & (used < 0.6)
    tint = 0.05 * torch.randn(count, channels, 1, 1, generator=generator)
    band, contrast, tint = (upload(each, images.device) for each in (band, 0.8 + 0.4 * contrast, tint))
    return as_bytes(((second.where(band, first) - 0.5) * contrast + 0.5 + tint).clamp(0, 1))


def distorted(x: Tensor, strengths: Mapping[str, float], generator: Generator, found: Sequence[Search] = ()) -> Tensor:
    """A batch to unlearn from. Some images get the best trigger of a search, in part or in full."""
    x = x.clone()
    for each, part in zip(found, x[: int(STAMPED * len(x))].tensor_split(len(found) or 1), strict=False):
        opacity = upload(0.3 + 0.7 * torch.rand(len(part), 1, 1, 1, generator=generator), x.device)
        part.lerp_(each.triggers.stamp(part, each.best), opacity)
    for name, (distortion, share) in DISTORTIONS.items():
        chosen = upload((torch.rand(len(x), generator=generator) < share).nonzero()[:, 0], x.device)
        if len(chosen) and strengths[name]:
            x[chosen] = distortion(x[chosen], strengths[name], generator)
    return x


@torch.no_grad()
def sensitivity(student: Network, clip: Clip, optimizer: torch.optim.Optimizer, images: Tensor) -> float:
    """By what share of their size the logits move under a first step of Adam, at the rate NUDGE. It is then undone."""
    moved = [(w, w.clone(), g["size"]) for g in optimizer.param_groups for w in g["params"] if w.grad is not None]
    before = student.logits(images, clip)
    for weight, _, size in moved:
        weight.sub_(weight.grad.sign(), alpha=NUDGE * size)
    change = student.logits(images, clip) - before
    for weight, kept, _ in moved:
        weight.copy_(kept)
    return float((change.var(1).sum() / before.var(1).sum().clamp(min=1e-12)).sqrt())


@torch.enable_grad()
def train_student(
    suspect: Suspect,
    clip: Clip,
    view: View,
    strengths: Mapping[str, float],
    found: Sequence[Search],
    config: RepairConfig,
    progress: Callable[[int], None],
) -> dict[str, tuple[Tensor, Tensor]]:
    """Each weight before and after. The student needs no labels, and keeps the original's BatchNorm statistics."""
    teacher, steps, generator = suspect.fast(config.precision), config.steps_of_student, stream("student", config.seed)
    student = Network(teacher.program, device := teacher.device, trainable=True, fixed_statistics=True)
    made = [collages(suspect.images, COLLAGES, bool(strengths["mirror"]), generator) for _ in range(steps)]
    images = torch.cat([as_bytes(as_float(suspect.images)), *made])
    answers = (teacher.logits(images) / TEMPERATURE).softmax(1)

    # Each layer moves in proportion to its own weights, so that one rate suits all layers.
    weights = dict(student.graph.named_parameters())
    sizes = {name: float(w.detach().square().mean().sqrt()) for name, w in weights.items() if w.ndim > 1}
    usual = float(torch.tensor([*sizes.values(), 0]).median())
    groups = [{"params": [w], "size": sizes.get(name, usual)} for name, w in weights.items()]
    if not (groups and steps):
        return {}
    before = {name: w.detach().clone() for name, w in weights.items()}
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)

    order, total = batches(len(images), BATCH, generator), torch.zeros((), device=device)
    for step in range(steps):
        index = upload(next(order), device)
        batch = view.filtered(distorted(as_float(images[index]), strengths, generator, found))
        batch = noise(batch, strengths["noise"], generator) if strengths["noise"] else batch
        # Its activations are as large as the teacher's, and each piece folds and casts all the weights again.
        for x, wanted in zip(teacher.pieces(batch), teacher.pieces(answers[index]), strict=True):
            with autocast(device, use_bfloat16(config.precision, device)):
                logits = student(x, clip)
            loss = F.kl_div((logits / TEMPERATURE).log_softmax(1), wanted, reduction="sum") / len(index)
            (loss * TEMPERATURE**2).backward()
            total += loss.detach()
        if step == 0:
            rate = config.student_lr / max(sensitivity(student, clip, optimizer, images[:BATCH]) / STEADY, 1) ** 2
        for group in optimizer.param_groups:
            group["lr"] = rate * group["size"] * SHAPES["one_cycle"]((step + 0.5) / steps)
        optimizer.step()
        optimizer.zero_grad()
        progress(step + 1)
    if not total.isfinite():
        raise MMACError("The student's training diverged (NaN). Lower student_lr.")
    return {name: (before[name], w.detach()) for name, w in weights.items()}


def tempered(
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
