"""The base of the guard's parts that are fitted to clean images and stored with it."""

from typing import Any, Self

from torch import Tensor, nn

from mmac.core.checkpoints import State, within


class Fitted(nn.Module):
    """A module whose tensor attributes are buffers, so that they move, export and are saved with it.

    A subclass declares them with annotations and assigns them in `fit`. That includes the constants that its
    formula reads, so that a later release with other constants can't change a saved guard's answers.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor):
            self.register_buffer(name, value)
        else:
            super().__setattr__(name, value)

    def state(self) -> dict[str, Tensor]:
        """The fitted attributes, under the names that they have in a guard's file."""
        return {name: tensor for name, tensor in self._buffers.items() if tensor is not None}

    def load(self, state: State) -> Self:
        """Take what `state` returned, in place of fitting."""
        for name, tensor in state.items():
            setattr(self, name, tensor)
        return self


def nested_state(parts: nn.ModuleDict) -> dict[str, Tensor]:
    """The states of several `Fitted` modules, each under its name."""
    states = (within(name, part.state()) for name, part in parts.items() if isinstance(part, Fitted))
    return {name: tensor for state in states for name, tensor in state.items()}
