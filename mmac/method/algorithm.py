"""MMAC: the paper's objective (Eq. 3) and its Algorithm 1."""

from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from mmac.core.errors import MMACError
from mmac.core.hardware import upload
from mmac.core.pixels import as_float
from mmac.core.seeding import batches, stream
from mmac.method.bounds import Clip, unpack
from mmac.method.config import RepairConfig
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


def _maxima_batches(
    suspect: Suspect, config: RepairConfig, generator: torch.Generator, bounds: Callable[[], Tensor]
) -> Iterator[tuple[Tensor, ...]]:
    """Each step's maxima, with their classes and weights. `bounds` gives the bounds as they are at that step."""
    network = suspect.fast(config.precision)
    rounds = Rounds(network, config)
    table = rounds.table

    def ascended() -> Iterator[tuple[Tensor, Tensor]]:
        for number in range(table.rounds):
            maxima, classes = suspect.maxima(rounds, number, Clip(unpack(network.sites, bounds().detach())))
            for chosen in islice(batches(len(maxima), table.batch, generator), table.every):
                index = upload(chosen, network.device)
                yield maxima[index], classes[index]

    sources = [(ascended(), 1.0)] if table.batch else []
    sources += [(suspect.carriers(config, table.carriers), config.offset_weight)] if table.carriers else []
    while True:
        drawn = [(*next(source), weight) for source, weight in sources]
        weighed = [(x, classes, x.new_full(classes.shape, weight)) for x, classes, weight in drawn]
        yield tuple(torch.cat(parts) for parts in zip(*weighed, strict=True))


def learn_bounds(
    suspect: Suspect, config: RepairConfig, progress: Progress | None = None
) -> tuple[dict[int, Tensor], dict[str, list[float]]]:
    """Algorithm 1. Returns some iterates of the packed bounds Z by step, and the curves of the run."""
    network = suspect.fast(config.precision)
    device = network.device
    fitting, _ = suspect.split(config)
    if not len(fitting):
        raise MMACError("The model gets none of the images for the fit right. Give more clean images.")
    images, labels = suspect.images[fitting], suspect.labels[fitting]
    original = suspect.clean_logits(network)[fitting]
    generator = stream("repair", config.seed)
    clean_batches = batches(len(images), config.batch_size, generator)

    start = suspect.start(config)
    variable = (start.log() if config.log_bounds else start.clone()).requires_grad_()
    optimizer = (torch.optim.Adam if config.optimizer == "adam" else torch.optim.SGD)([variable], config.lr)
    weight = torch.full((), config.lambda_init, device=device)  # λ
    curves = torch.zeros(config.steps, 4, device=device)
    iterates = {0: start}

    def bounds() -> Tensor:
        return variable.exp() if config.log_bounds else variable.clone()

    maxima_batches = _maxima_batches(suspect, config, generator, bounds)
    for step in range(config.steps):
        clean, chosen = upload(next(clean_batches), device), next(maxima_batches)
        count = len(chosen[0])

        # Both terms are means over images, so the gradient adds up over parts that each fit in memory.
        parts = min(-(-(len(clean) + count) // network.chunk), len(clean), count)
        for i, maxima, classes, weights in zip(*(each.tensor_split(parts) for each in (clean, *chosen)), strict=True):
            with torch.enable_grad():
                batch = torch.cat([as_float(images[i]), maxima])
                logits, at_maxima = network(batch, Clip(unpack(network.sites, bounds()))).tensor_split([len(i)])
                mse, mean_margin = objective(logits, original[i], at_maxima, classes, config.margin_floor, weights)
                mse, mean_margin = mse * len(i) / len(clean), mean_margin * len(maxima) / count
                (mse + weight * mean_margin).backward()
            right = (logits.argmax(1) == labels[i]).sum() / len(clean)
            curves[step, 1:] += torch.stack([mse, mean_margin, right]).detach()
        curves[step, 0] = weight

        remaining = 1 - step / config.steps
        optimizer.param_groups[0]["lr"] = config.lr * min(remaining / (config.lr_decay or remaining), 1)
        optimizer.step()
        optimizer.zero_grad()
        if not config.log_bounds:
            variable.detach().clamp_(min=0)

        done = step + 1
        accuracy = curves[max(done - config.lambda_every, 0) : done, 3].mean()
        weight = SCHEDULES[config.lambda_schedule](config, done, weight, accuracy)
        if (config.steps - done) % max(config.steps // SNAPSHOTS, 1) == 0:
            iterates[done] = bounds().detach()
        if progress:
            progress(done, config.steps)

    if not (curves.isfinite().all() and variable.isfinite().all()):
        raise MMACError("The repair diverged (NaN). Lower lr, lambda_init or alpha.")
    return iterates, dict(zip(CURVES, curves.T.tolist(), strict=True))
