"""MMAC: the paper's objective (Eq. 3) and its Algorithm 1."""

from collections.abc import Callable
from itertools import chain, islice, repeat

import torch
from torch import Tensor

from mmac.core.capture import CapturedStep
from mmac.core.checkpoints import State, under, within
from mmac.core.descent import Descent
from mmac.core.errors import MMACError
from mmac.core.hardware import upload_all
from mmac.core.pixels import as_float
from mmac.core.seeding import batches, stream
from mmac.method.bounds import Clip, unpack
from mmac.method.config import BoundsConfig
from mmac.method.maxima import Rounds, margin
from mmac.method.schedules import SCHEDULES
from mmac.method.suspect import Suspect

Progress = Callable[[int, int], None]

CURVES = ("lambda", "mse", "margin", "accuracy")
SNAPSHOTS = 10  # iterates kept, to fall back on if the last one misses π


def objective(
    bounded: Tensor,
    original: Tensor,
    at_maxima: Tensor,
    classes: Tensor,
    floor: float | None = None,
    weights: Tensor | float = 1,
) -> tuple[Tensor, Tensor]:
    """The two terms of Eq. 3, from logits: the mean squared error on clean images, and the mean margin."""
    margins = margin(at_maxima, classes)
    margins = margins if floor is None else margins.clamp(min=floor)
    return (bounded - original).square().mean(), (weights * margins).mean()


class _Batches:
    """Each step's clean images and maxima. All their indices are drawn first, so that no step uploads any."""

    def __init__(self, suspect: Suspect, config: BoundsConfig, images: int, first: int) -> None:
        self.suspect, self.config = suspect, config
        self.rounds = rounds = Rounds(suspect.fast(config.precision), config)
        table, device, generator = rounds.table, suspect.network.device, stream("repair", config.seed)
        numbers = range(table.rounds if table.batch else 0)
        counts = (len(rounds.classes(number)) * table.per_class for number in numbers)
        chosen = chain.from_iterable(islice(batches(n, table.batch, generator), table.every) for n in counts)
        pairs = zip(batches(images, config.batch_size, generator), chain(chosen, repeat(torch.arange(0))), strict=False)
        self.clean, self.chosen = (upload_all(each, device) for each in zip(*islice(pairs, config.steps), strict=True))
        self.carriers = islice(suspect.carriers(config, table.carriers), first, None) if table.carriers else None
        # A CPU does this as each round begins, so that its progress is even.
        ahead = () if device.type == "cpu" else numbers[first // table.every :]
        self.prepared = {number: suspect.prepare_maxima(rounds, number) for number in ahead}
        self.maxima: tuple[Tensor, ...] = ()  # the round's, and their classes

    def at(self, step: int, bounds: Callable[[], Tensor]) -> tuple[Tensor, ...]:
        """The clean images' indices, and the maxima with their classes and weights. `bounds` gives the latest Z."""
        rounds, drawn = self.rounds, list[tuple[Tensor, Tensor, float]]()
        if rounds.table.batch:
            number, begun = divmod(step, rounds.every)
            if not begun:
                finish = self.prepared.pop(number, None) or self.suspect.prepare_maxima(rounds, number)
                self.maxima = finish(Clip(unpack(rounds.network.sites, bounds().detach())))
            maxima, classes = self.maxima
            drawn.append((maxima[self.chosen[step]], classes[self.chosen[step]], 1.0))
        if self.carriers:
            drawn.append((*next(self.carriers), self.config.offset_weight))
        weighed = [(x, classes, x.new_full(classes.shape, weight)) for x, classes, weight in drawn]
        return self.clean[step], *(torch.cat(parts) for parts in zip(*weighed, strict=True))


def _bounds_step(
    suspect: Suspect, config: BoundsConfig, bounds: Callable[[], Tensor], descent: Descent
) -> CapturedStep:
    """One step of descent on Eq. 3. It takes a batch, λ and δ, and returns both terms and the clean accuracy."""
    network, (fitting, _) = suspect.fast(config.precision), suspect.split(config)
    images, labels, original = suspect.images[fitting], suspect.labels[fitting], suspect.clean_logits(network)[fitting]

    @torch.enable_grad()
    def step(clean: Tensor, *inputs: Tensor) -> Tensor:
        *chosen, weight, rate = inputs
        count, figures = len(chosen[0]), weight.new_zeros(3)
        descent.zero_grad()
        # Both terms are means over images, so the gradient adds up over parts that each fit in memory.
        parts = min(-(-(len(clean) + count) // network.chunk), len(clean), count)
        for i, maxima, classes, weights in zip(*(each.tensor_split(parts) for each in (clean, *chosen)), strict=True):
            batch = torch.cat([as_float(images[i]), maxima])
            logits, at_maxima = network(batch, Clip(unpack(network.sites, bounds()))).tensor_split([len(i)])
            mse, mean_margin = objective(logits, original[i], at_maxima, classes, config.margin_floor, weights)
            mse, mean_margin = mse * len(i) / len(clean), mean_margin * len(maxima) / count
            (mse + weight * mean_margin).backward()
            right = (logits.argmax(1) == labels[i]).sum() / len(clean)
            figures += torch.stack([mse, mean_margin, right]).detach()
        descent.step(rate)
        if not config.log_bounds:
            descent.weights[0].detach().clamp_(min=0)
        return figures

    return CapturedStep(step, network.device, "The descent on the bounds")


def learn_bounds(
    suspect: Suspect, config: BoundsConfig, progress: Progress | None = None
) -> tuple[dict[int, Tensor], dict[str, list[float]]]:
    """Algorithm 1. Returns some iterates of the packed bounds Z by step, and the curves of the run.

    It goes on from `suspect.checkpoints`, if that holds a state of this repair, to the result of an unbroken run.
    """
    device, (fitting, _) = suspect.network.device, suspect.split(config)
    if not len(fitting):
        raise MMACError("The model gets none of the images for the fit right. Give more clean images.")
    start = suspect.start(config)
    variable = (start.log() if config.log_bounds else start.clone()).requires_grad_()
    kind = torch.optim.Adam if config.optimizer == "adam" else torch.optim.SGD
    descent = Descent([kind([variable], config.lr, fused=device.type != "cpu" or None)])
    weight = torch.full((), config.lambda_init, device=device)  # λ
    curves = torch.zeros(config.steps, 4, device=device)
    iterates, done = {0: start}, 0

    saved = suspect.checkpoints.restore(name := suspect.name_of("bounds", config), device)
    if saved:
        variable.detach().copy_(saved["variable"])
        descent.restore(under("moments", saved))
        weight, done = saved["lambda"], len(saved["curves"])
        curves[:done] = saved["curves"]
        iterates = dict(sorted((int(step), iterate) for step, iterate in under("iterates", saved).items()))
    data = _Batches(suspect, config, len(fitting), done)
    data.maxima = tuple(saved[key] for key in ("maxima", "classes") if key in saved)

    def bounds() -> Tensor:
        return variable.exp() if config.log_bounds else variable.clone()

    def state() -> State:
        own = {"variable": variable, "lambda": weight, "curves": curves[:done]}
        own |= zip(("maxima", "classes"), data.maxima, strict=False)
        return own | within("moments", descent.state()) | within("iterates", {str(i): z for i, z in iterates.items()})

    descend = _bounds_step(suspect, config, bounds, descent)
    for step in range(done, config.steps):
        remaining = 1 - step / config.steps
        rate = config.lr * min(remaining / (config.lr_decay or remaining), 1)
        curves[step, 1:] = descend(*data.at(step, bounds), weight, rate)
        curves[step, 0] = weight

        done = step + 1
        accuracy = curves[max(done - config.lambda_every, 0) : done, 3].mean()
        weight = SCHEDULES[config.lambda_schedule](config, done, weight, accuracy)
        if (config.steps - done) % max(config.steps // SNAPSHOTS, 1) == 0:
            iterates[done] = bounds().detach()
        suspect.checkpoints.offer(name, state)
        if progress:
            progress(done, config.steps)

    if not (curves.isfinite().all() and variable.isfinite().all()):
        raise MMACError("The repair diverged (NaN). Lower lr, lambda_init or alpha.")
    return iterates, dict(zip(CURVES, curves.T.tolist(), strict=True))
