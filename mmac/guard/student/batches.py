"""The student's training images: collages of the clean ones, and distorted batches of both."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate, islice

import torch
from torch import Generator, Tensor

from mmac.core.hardware import upload
from mmac.core.pixels import as_bytes, as_float
from mmac.core.seeding import batches
from mmac.guard.probes.distortions import DISTORTIONS, noise
from mmac.guard.probes.transformations import FAMILIES, transformed
from mmac.guard.probes.trigger_inversion import Search
from mmac.guard.student.model import InputFilter
from mmac.guard.student.natural_mix import NONE, NaturalMix
from mmac.training.augmentation import augment

BATCH, SMALL_BATCH = 48, 16  # under the watch rule, and otherwise: many small steps unlearn more in the same time
STACKED = 0.3  # of the usual odds, that a naturally transformed image is distorted too
STAMPED = 0.2  # of a batch
BLOCK_BYTES = 128 << 20  # of batches, that a GPU prepares at once. A CPU prepares one

# For each change that is made to a batch: the indices of the images that get it, and then its random values.
Draws = list[tuple[Tensor, ...]]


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


def _stamped_rows(count: int, searches: int) -> Sequence[Tensor]:
    return torch.arange(int(STAMPED * count)).tensor_split(searches) if searches else ()


def _draw(
    shape: Sequence[int], strengths: Mapping[str, float], generator: Generator, searches: int, odds: Tensor | float = 1
) -> Draws:
    count, *image = shape
    parts = _stamped_rows(count, searches)
    draws: Draws = [(part, 0.3 + 0.7 * torch.rand(len(part), 1, 1, 1, generator=generator)) for part in parts]
    for name, (distortion, share) in DISTORTIONS.items():
        chosen = (torch.rand(count, generator=generator) < share * odds).nonzero()[:, 0]
        used = len(chosen) and strengths[name]
        draws.append((chosen, *distortion.draw([len(chosen), *image], strengths[name], generator)) if used else ())
    return draws


def _draw_natural(
    natural: NaturalMix, answers: Tensor, found: Sequence[Search], generator: Generator
) -> tuple[Draws, Tensor, Tensor]:
    """The draws of each family, each image's odds of a distortion besides, and the class that its trigger goes to."""
    (families, latents), against = natural.draw(answers, generator)
    for each, rows in zip(found, _stamped_rows(len(answers), len(found)), strict=True):
        against[rows] = torch.where(answers[rows] == each.target, NONE, each.target)
    by_family = [(families == family).nonzero()[:, 0] for family in range(len(FAMILIES))]
    draws: Draws = [(rows, latents[rows]) if len(rows) else () for rows in by_family]
    return draws, torch.where(families == NONE, 1, STACKED), against


def _stamped(found: Search, x: Tensor, opacity: Tensor) -> Tensor:
    return x.lerp(found.triggers.stamp(x, found.best), opacity)


def _apply(x: Tensor, draws: Sequence[Draws], sizes: Sequence[int], found: Sequence[Search]) -> Tensor:
    """Distort, in place, batches of these sizes that lie end to end. The operators do not grow with their number.

    The draws of the natural families come first, if there are any.
    """
    changes = [partial(_stamped, each) for each in found] + [each.apply for each, _ in DISTORTIONS.values()]
    changes = [partial(transformed, family) for family in range(len(draws[0]) - len(changes))] + changes
    starts = [0, *accumulate(sizes)]
    for change, by_batch in zip(changes, zip(*draws, strict=True), strict=True):
        if used := [(drawn[0] + start, *drawn[1:]) for drawn, start in zip(by_batch, starts, strict=False) if drawn]:
            chosen, *values = (upload(torch.cat(parts), x.device) for parts in zip(*used, strict=True))
            x[chosen] = change(x[chosen], *values)
    return x


def distorted(x: Tensor, strengths: Mapping[str, float], generator: Generator, found: Sequence[Search] = ()) -> Tensor:
    """A batch to unlearn from. Some images get the best trigger of a search, in part or in full."""
    return _apply(x.clone(), [_draw(x.shape, strengths, generator, len(found))], [len(x)], found)


def distorted_batches(
    images: Tensor,
    view: InputFilter,
    strengths: Mapping[str, float],
    found: Sequence[Search],
    generator: Generator,
    steps: int,
    size: int = BATCH,
    natural: tuple[NaturalMix, Tensor] | None = None,
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield each step's batch, distorted, filtered and with noise on it, its images' indices, and a class for each.

    That class is the one that the image's trigger was found to go to, or `NONE`. Only with `natural`, which is a mix
    and on the CPU the original's answer for each image, is it ever another.

    No batch depends on the student, so a GPU prepares many at once. The draws are the same in either case.
    """
    device, shape = images.device, images.shape[1:]
    order = islice(batches(len(images), size, generator), steps)

    def draw(index: Tensor) -> tuple[Tensor, Tensor, Draws, tuple[Tensor, ...]]:
        first, odds, against = (
            _draw_natural(natural[0], natural[1][index], found, generator)
            if natural
            else ([], 1, torch.full_like(index, NONE))
        )
        draws = first + _draw([len(index), *shape], strengths, generator, len(found), odds)
        grain = noise.draw([len(index), *shape], strengths["noise"], generator) if strengths["noise"] else ()
        return index, against, draws, grain

    drawn, together = map(draw, order), 1 if images.is_cpu else max(BLOCK_BYTES // (4 * size * shape.numel()), 1)
    while block := list(islice(drawn, together)):
        indices, classes, draws, grains = zip(*block, strict=True)
        index, against = (upload(torch.cat(each), device) for each in (indices, classes))
        x = _apply(as_float(images[index]), draws, sizes := [len(each) for each in indices], found)
        x = torch.cat([*map(view.filtered, x.split(size * max(together // 8, 1)))])  # filters need much more memory
        x = noise.apply(x, upload(torch.cat([grain for (grain,) in grains]), device)) if strengths["noise"] else x
        yield from zip(x.split(sizes), index.split(sizes), against.split(sizes), strict=True)
