"""Independent random streams, so that no result depends on what ran before it."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from mmac.core.schema import content_id


def stream(*key: object) -> torch.Generator:
    """A CPU generator determined by `key` alone."""
    return torch.Generator().manual_seed(int(content_id(*key), 16) >> 1)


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
