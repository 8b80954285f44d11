"""The state of a long repair, from which it goes on after its process is lost."""

import time
from collections.abc import Callable, Mapping

import safetensors.torch
import torch
from torch import Tensor

State = Mapping[str, Tensor]

BYTES_A_SECOND = 100_000  # of checkpoints, that a worker sends on average
LONGEST = 600.0  # seconds between checkpoints


def checkpoint_interval(size: int, shortest: float) -> float:
    """The seconds between checkpoints of this many bytes."""
    return min(max(size / BYTES_A_SECOND, shortest), LONGEST)


def dumps(state: State) -> bytes:
    """Tensors as a safetensors file."""
    return safetensors.torch.save(
        {name: t.detach().cpu().clone(memory_format=torch.contiguous_format) for name, t in state.items()}
    )


def under(prefix: str, tensors: State) -> dict[str, Tensor]:
    """The tensors whose names start with `prefix/`, without that."""
    return {name.removeprefix(f"{prefix}/"): t for name, t in tensors.items() if name.startswith(f"{prefix}/")}


def within(prefix: str, tensors: State) -> dict[str, Tensor]:
    """The tensors, with `prefix/` before their names."""
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


class Checkpoints:
    """Collects the states of a repair's parts, each under a name that says all that determines it.

    Args:
        saved: A checkpoint to go on from.
        send: Is given each new checkpoint. Without it, none is made.
        shortest: The fewest seconds between two. Larger ones come more rarely.
    """

    def __init__(
        self, saved: bytes | None = None, send: Callable[[bytes], None] | None = None, shortest: float = 5
    ) -> None:
        self._saved = safetensors.torch.load(saved) if saved else {}
        self._send, self._shortest = send, shortest
        self._parts: dict[str, Callable[[], State]] = {}
        self._sent = time.monotonic()

    def restore(self, name: str, device: torch.device) -> dict[str, Tensor]:
        """The saved state of a part; empty if there is none."""
        return {key: tensor.to(device) for key, tensor in under(name, self._saved).items()}

    def offer(self, name: str, state: Callable[[], State]) -> None:
        """Say that a part is between two steps. If a checkpoint is due, every part's `state` is read for it."""
        if self._send is None:
            return
        self._parts[name] = state
        if (waited := time.monotonic() - self._sent) < self._shortest:
            return
        tensors = self.state()
        if waited >= checkpoint_interval(sum(tensor.nbytes for tensor in tensors.values()), self._shortest):
            self._send(dumps(tensors))
            self._sent = time.monotonic()

    def state(self) -> State:
        """All that a checkpoint would hold now."""
        tensors = dict(self._saved)
        for name, read in self._parts.items():
            tensors |= within(name, read())
        return tensors
