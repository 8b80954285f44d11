"""The one training loop, on tensors that live on the device."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from mmac.core.hardware import WideProducts, autocast, exact, has_bfloat16, upload, use_bfloat16
from mmac.core.pixels import as_float
from mmac.core.seeding import batches, seeded, stream
from mmac.training.config import TrainConfig

# Takes a batch of images in [0, 1], its labels, and the epoch's random stream.
Loss = Callable[[Tensor, Tensor, torch.Generator], Tensor]

WARMUP = 0.15  # share of a one-cycle run in which the rate rises
# The rate's share of `lr`, by the share of the run that is done.
SHAPES: dict[str, Callable[[float], float]] = {
    "one_cycle": lambda done: min(done / WARMUP, (1 - done) / (1 - WARMUP)),
    "constant": lambda done: 1,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "tenths": lambda done: 0.1 ** int(5 * done),
}


class Training:
    """Minimises `loss` over `parameters`, an epoch at a time.

    An epoch's randomness depends on the seed and its number alone. A run resumed from `state()`
    therefore equals one that was never stopped.
    """

    def __init__(
        self,
        parameters: Iterable[nn.Parameter],
        loss: Loss,
        images: Tensor,
        labels: Tensor,
        config: TrainConfig,
        seed: int,
        steps_per_epoch: int | None = None,
    ) -> None:
        self.parameters = [p for p in parameters if p.requires_grad]
        self.loss, self.images, self.labels, self.config, self.seed = loss, images, labels, config, seed
        self.steps = steps_per_epoch or -(-len(images) // config.batch_size)
        # Muon takes matrices, so it is given a flat view of each convolution's kernel.
        kernels = [p for p in self.parameters if config.optimizer == "muon" and _flattens(p)]
        self.kernels = {p: _flat(p.detach()) for p in kernels}
        rest = [p for p in self.parameters if p not in self.kernels]
        options: dict[str, Any] = {"lr": config.lr, "weight_decay": config.weight_decay}
        self.optimizers: list[torch.optim.Optimizer] = []
        if rest and config.optimizer in ("sgd", "nesterov"):
            nesterov = config.optimizer == "nesterov"
            self.optimizers.append(torch.optim.SGD(rest, momentum=0.9, nesterov=nesterov, fused=True, **options))
        elif rest:
            kind = torch.optim.Adam if config.optimizer == "adam" else torch.optim.AdamW
            self.optimizers.append(kind(rest, fused=True, **options))
        if kernels:
            muon = torch.optim.Muon(
                list(self.kernels.values()), momentum=0.9, ns_steps=3, adjust_lr_fn="match_rms_adamw", **options
            )
            self.optimizers.append(muon)

    def run(self) -> None:
        """Run every epoch."""
        for epoch in range(self.config.epochs):
            self.epoch(epoch)

    def epoch(self, epoch: int) -> float:
        """Run the epoch of this number, and return its mean loss."""
        device = self.images.device
        generator = stream("epoch", self.seed, epoch)
        order = batches(len(self.images), self.config.batch_size, generator)
        reduced = use_bfloat16(self.config.precision, device)
        total = torch.zeros((), device=device)
        with seeded("dropout", self.seed, epoch), exact(device), torch.enable_grad():
            for step in range(epoch * self.steps, (epoch + 1) * self.steps):
                index = upload(next(order), device)
                with autocast(device, reduced):
                    loss = self.loss(as_float(self.images[index]), self.labels[index], generator)
                loss.backward()
                self._update(self._rate(step))
                total += loss.detach()
        if not total.isfinite():
            raise FloatingPointError(f"training diverged (NaN) in epoch {epoch + 1}; lower train.lr")
        return total.item() / self.steps

    def _rate(self, step: int) -> float:
        done = (step + 0.5) / (self.steps * self.config.epochs)
        return self.config.lr * SHAPES[self.config.schedule](done)

    def _update(self, rate: float) -> None:
        for kernel, flat in self.kernels.items():
            flat.grad = None if kernel.grad is None else _flat(kernel.grad)
        for optimizer in self.optimizers:
            optimizer.param_groups[0]["lr"] = rate
            emulated = isinstance(optimizer, torch.optim.Muon) and not has_bfloat16(self.images.device)
            with WideProducts() if emulated else nullcontext():
                optimizer.step()
        for parameter in self.parameters:
            parameter.grad = None

    def state(self) -> dict[str, Tensor]:
        """The optimisers' moments, as flat tensors for a checkpoint."""
        return {
            f"{number}.{index}.{name}": value
            for number, optimizer in enumerate(self.optimizers)
            for index, values in optimizer.state_dict()["state"].items()
            for name, value in values.items()
        }

    def restore(self, state: dict[str, Tensor]) -> None:
        """Take back what `state()` returned."""
        for key, value in state.items():
            number, index, name = key.split(".")
            optimizer = self.optimizers[int(number)]
            parameter = optimizer.param_groups[0]["params"][int(index)]
            # Fused optimisers need each moment laid out in memory like its parameter.
            moment = torch.empty_like(parameter).copy_(value) if value.ndim else value.to(parameter.device)
            optimizer.state[parameter][name] = moment


def _flattens(parameter: Tensor) -> bool:
    return parameter.ndim == 4 and parameter.is_contiguous(memory_format=torch.channels_last)


def _flat(kernel: Tensor) -> Tensor:
    return kernel.permute(0, 2, 3, 1).reshape(len(kernel), -1)
