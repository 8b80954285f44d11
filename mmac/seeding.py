"""Independent random streams, so that no result depends on what ran before it."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from mmac.schema import content_id


def stream(*key: object) -> torch.Generator:
    """A CPU generator determined by `key` alone."""
    return torch.Generator().manual_seed(int(content_id(*key), 16) >> 1)


@contextmanager
def seeded(*key: object) -> Iterator[None]:
    """Seed torch's global generators, for initialisation and dropout, and restore them afterwards."""
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        torch.manual_seed(stream(*key).initial_seed())
        yield


def batches(count: int, size: int, generator: torch.Generator) -> Iterator[torch.Tensor]:
    """Yield indices for ever, in shuffled epochs cut into near-equal batches of at most `size`."""
    while True:
        yield from torch.randperm(count, generator=generator).tensor_split(-(-count // size))
