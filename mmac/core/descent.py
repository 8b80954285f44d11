"""Optimisers whose learning rate changes at every step, and whose state can be saved."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor


class Descent:
    """Steps some optimisers at a given rate. A parameter group's `size`, if it has one, multiplies its rate.

    On a CPU the rate is set on each group. A CUDA graph would fix that number, and each group would launch kernels
    of its own. So on any other device the groups are merged and stepped at a rate of 1, and each weight's change is
    then scaled. For SGD, Adam and Muon that is the same update: it is linear in the rate, and their state does not
    depend on it.
    """

    def __init__(self, optimizers: Sequence[torch.optim.Optimizer]) -> None:
        self.optimizers = optimizers
        groups = [group for optimizer in optimizers for group in optimizer.param_groups]
        self.weights: list[Tensor] = [weight for group in groups for weight in group["params"]]
        self._sizes = [group.get("size", 1.0) for group in groups for _ in group["params"]]
        self._before = [torch.empty_like(weight.detach()) for weight in self.weights if not weight.is_cpu]
        for optimizer in optimizers if self._before else ():
            weights = [weight for group in optimizer.param_groups for weight in group["params"]]
            optimizer.param_groups = [optimizer.param_groups[0] | {"params": weights, "lr": 1.0}]

    @torch.no_grad()
    def step(self, rate: Tensor | float) -> None:
        """Move the weights along their gradients."""
        if not self._before:
            for optimizer in self.optimizers:
                for group in optimizer.param_groups:
                    group["lr"] = rate * group.get("size", 1)
                optimizer.step()
            return
        torch._foreach_copy_(self._before, self.weights)
        for optimizer in self.optimizers:
            if "capturable" in (group := optimizer.param_groups[0]):  # a fused Adam only checks this flag
                group["capturable"] = self.weights[0].is_cuda and torch.cuda.is_current_stream_capturing()
            optimizer.step()
        torch._foreach_sub_(self.weights, self._before)
        torch._foreach_mul_(self.weights, self._sizes)
        torch._foreach_mul_(self.weights, rate)
        torch._foreach_add_(self.weights, self._before)

    def zero_grad(self) -> None:
        """Drop the gradients."""
        for weight in self.weights:
            weight.grad = None

    def state(self) -> dict[str, Tensor]:
        """The optimisers' moments, as flat tensors for a checkpoint."""
        return {
            f"{number}.{index}.{name}": value
            for number, optimizer in enumerate(self.optimizers)
            for index, values in optimizer.state_dict()["state"].items()
            for name, value in values.items()
        }

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Take back what `state()` returned, on any device."""
        for key, value in state.items():
            number, index, name = key.split(".")
            optimizer = self.optimizers[int(number)]
            weight = [weight for group in optimizer.param_groups for weight in group["params"]][int(index)]
            # Fused optimisers need each moment laid out in memory like its weight.
            moment = torch.empty_like(weight.detach()).copy_(value) if value.ndim else value.to(weight.device)
            optimizer.state[weight][name] = moment
