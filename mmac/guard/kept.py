"""What a guard learned, as tensors in named folders."""

from collections.abc import Mapping

from torch import Tensor, nn

from mmac.core.checkpoints import under as under
from mmac.core.checkpoints import within as within


class Buffers(nn.Module):
    """Tensors that move and export with the module that holds them. A call gives them by name."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.names = list(tensors)
        for name, tensor in tensors.items():
            self.register_buffer(f"_{name}", tensor)

    def forward(self) -> dict[str, Tensor]:
        return {name: getattr(self, f"_{name}") for name in self.names}
