"""Independent random streams, so that no result depends on what ran before it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from mmac.core.hardware import upload
from mmac.core.schema import content_id


def stream(*key: object) -> torch.Generator:
    """A CPU generator determined by `key` alone."""
    return torch.Generator().manual_seed(int(content_id(*key), 16) >> 1)


class StepGenerator(torch.Generator):
    """The CPU generator of a training's steps. On a GPU, `draw` uses that device's own generator in its place."""


def draw(
    sample: Callable[..., torch.Tensor], *arguments: Any, generator: torch.Generator, device: torch.device
) -> torch.Tensor:
    """Random values on a device, from a function such as `torch.rand` or `torch.randint`.

    They are those of `generator` on any device, except within a training step on a GPU. There they are drawn on
    the GPU, under the epoch's seed, so that the step uploads nothing and a CUDA graph of it draws anew.
    """
    if isinstance(generator, StepGenerator) and device.type != "cpu":
        return sample(*arguments, device=device)
    return upload(sample(*arguments, generator=generator), device)


@contextmanager
def seeded(*key: object) -> Iterator[None]:
    """Seed torch's global generators, for initialisation and dropout, and restore them afterwards."""
    # A GPU that is not in use is left alone: asking for its generator would start CUDA, which may not work.
    generators = [torch.default_generator, *(torch.cuda.default_generators if torch.cuda.is_initialized() else ())]
    states = [generator.get_state() for generator in generators]
    for generator in generators:
        generator.manual_seed(stream(*key).initial_seed())
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


def batches(count: int, size: int, generator: torch.Generator) -> Iterator[torch.Tensor]:
    """Yield indices for ever, in shuffled epochs cut into near-equal batches of at most `size`."""
    while True:
        yield from torch.randperm(count, generator=generator).tensor_split(-(-count // size))
