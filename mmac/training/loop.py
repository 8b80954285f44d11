"""The one training loop, on tensors that live on the device."""

import math
import weakref
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from mmac.core.capture import CapturedStep
from mmac.core.descent import Descent
from mmac.core.hardware import WideProducts, autocast, autotuned, has_bfloat16, upload_all, use_bfloat16
from mmac.core.pixels import as_float
from mmac.core.seeding import StepGenerator, batches, seeded, stream
from mmac.training.config import TrainConfig

# Takes a batch of images in [0, 1], its labels, and the epoch's random stream.
Loss = Callable[[Tensor, Tensor, torch.Generator], Tensor]

AUTOTUNED = 500  # steps, from which a run repays cuDNN's autotuning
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

    With `capture`, the steps on a GPU are replayed as a CUDA graph. `loss` must then suit `CapturedStep`.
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
        capture: bool = False,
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
        self._descent, self._generator = Descent(self.optimizers), StepGenerator()
        self.recapture(capture)

    def recapture(self, capture: bool) -> None:
        """Forget any graph of the step, as is needed once `loss` reads other tensors."""
        this = weakref.proxy(self)  # a cycle would keep the graph's memory until a full garbage collection
        self._step = CapturedStep(lambda *inputs: this._descend(*inputs), self.images.device, "Training", capture)

    def run(self) -> None:
        """Run every epoch."""
        for epoch in range(self.config.epochs):
            self.epoch(epoch)

    def epoch(self, epoch: int) -> float:
        """Run the epoch of this number, and return its mean loss."""
        device = self.images.device
        self._generator.manual_seed(stream("epoch", self.seed, epoch).initial_seed())
        order: Iterable[Tensor] = islice(batches(len(self.images), self.config.batch_size, self._generator), self.steps)
        order = order if device.type == "cpu" else upload_all(order, device)
        total, long = torch.zeros((), device=device), self.steps * self.config.epochs >= AUTOTUNED
        with seeded("dropout", self.seed, epoch), autotuned(device, long), torch.enable_grad():
            for step, index in enumerate(order, epoch * self.steps):
                total += self._step(index, self._rate(step))
        if not total.isfinite():
            raise FloatingPointError(f"training diverged (NaN) in epoch {epoch + 1}; lower train.lr")
        return total.item() / self.steps

    def _rate(self, step: int) -> float:
        done = (step + 0.5) / (self.steps * self.config.epochs)
        return self.config.lr * SHAPES[self.config.schedule](done)

    def _descend(self, index: Tensor, rate: Tensor | float) -> Tensor:
        device = self.images.device
        self._zero_grad()  # a capture that failed may have left some
        with autocast(device, use_bfloat16(self.config.precision, device)):
            loss = self.loss(as_float(self.images[index]), self.labels[index], self._generator)
        loss.backward()
        self._update(rate)
        self._zero_grad()
        return loss.detach()

    def _update(self, rate: Tensor | float) -> None:
        for kernel, flat in self.kernels.items():
            flat.grad = None if kernel.grad is None else _flat(kernel.grad)
        with WideProducts() if self.kernels and not has_bfloat16(self.images.device) else nullcontext():
            self._descent.step(rate)

    def _zero_grad(self) -> None:
        for parameter in (*self.parameters, *self.kernels.values()):
            parameter.grad = None

    def state(self) -> dict[str, Tensor]:
        """The optimisers' moments, as flat tensors for a checkpoint."""
        return self._descent.state()

    def restore(self, state: dict[str, Tensor]) -> None:
        """Take back what `state()` returned."""
        self._descent.restore(state)


def _flattens(parameter: Tensor) -> bool:
    return parameter.ndim == 4 and parameter.is_contiguous(memory_format=torch.channels_last)


def _flat(kernel: Tensor) -> Tensor:
    return kernel.permute(0, 2, 3, 1).reshape(len(kernel), -1)
