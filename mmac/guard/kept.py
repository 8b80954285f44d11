"""What a guard learned, as tensors in named folders."""

from collections.abc import Mapping

from torch import Tensor, nn


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors in one folder of a guard's file."""
    return {name.removeprefix(f"{prefix}/"): t for name, t in tensors.items() if name.startswith(f"{prefix}/")}


def within(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Put tensors in a folder."""
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


class Buffers(nn.Module):
    """Tensors that move and export with the module that holds them. A call gives them by name."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.names = list(tensors)
        for name, tensor in tensors.items():
            self.register_buffer(f"_{name}", tensor)

    def forward(self) -> dict[str, Tensor]:
        return {name: getattr(self, f"_{name}") for name in self.names}
