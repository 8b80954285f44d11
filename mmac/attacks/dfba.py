"""DFBA (Cao et al., 2024): a backdoor that is written into a clean model's weights, with no data or training."""

import torch
from torch import Tensor, nn

from mmac.attacks.base import WeightEdit
from mmac.attacks.layers import normalised_convolutions
from mmac.core.errors import MMACError
from mmac.core.hardware import exact
from mmac.core.seeding import stream

SWITCH = 0.1  # what the first layer's channel gives for the trigger


class DFBA(WeightEdit):
    """Reserves one channel in each layer, as a path that only the trigger opens. `strength` is its gain in logits.

    The path is silent on clean images, so fine-tuning has no gradient on it. The trigger covers what one output of the
    first convolution reads, in the bottom right corner. The seed draws that filter's signs, where the authors keep
    them. It needs a ReLU network with a BatchNorm after each convolution, and one linear layer.
    """

    default_strength = 30.0
    pattern: Tensor
    mask: Tensor

    def build(self, generator: torch.Generator) -> None:
        self.register_buffer("pattern", torch.zeros(self.shape))
        self.register_buffer("mask", torch.zeros(self.shape))

    def stamp(self, x: Tensor) -> Tensor:
        return x.lerp(self.pattern, self.mask)

    def check_model(self, model: nn.Module) -> None:
        def count(kind: type) -> int:
            return sum(isinstance(module, kind) for module in model.modules())

        layers = [conv for conv, _ in normalised_convolutions(model) if conv.groups == 1]
        if not (len(layers) == count(nn.Conv2d) > 1 and count(nn.Linear) == 1 and count(nn.ReLU)):
            raise MMACError(
                "dfba needs a model with nn.ReLU, a BatchNorm after each convolution, no grouped convolution, and one "
                "linear layer, such as a ResNet. Choose another model or trigger."
            )

    @torch.no_grad()
    def edit(self, model: nn.Module) -> None:
        (first, switch), *later = layers = normalised_convolutions(model)
        head = next(module for module in model.modules() if isinstance(module, nn.Linear))
        offset, gain = _least_used_offset([norm for _, norm in layers]), (self.strength / SWITCH) ** (1 / len(later))
        for conv, norm in later:
            source, channel = conv.in_channels // 2 + offset, conv.out_channels // 2 + offset
            conv.weight[:, source] = 0
            conv.weight[channel] = 0
            # With a stride, the centre tap alone would skip most positions.
            taps = [
                slice(None) if step > 1 else side // 2 for step, side in zip(conv.stride, conv.kernel_size, strict=True)
            ]
            conv.weight[channel, source, *taps] = gain
            _pass_through(conv, norm, channel)

        channel = first.out_channels // 2 + offset
        signs = 2.0 * torch.randint(2, first.weight.shape[1:], generator=stream("filter", self.seed)) - 1
        first.weight[channel] = first.weight.abs().mean() * signs.to(self.mask.device)
        _pass_through(first, switch, channel)
        with exact(self.mask.device):
            triggered = self._aim_switch(model, first, switch, channel)
            opened = _seen_by(model, head, triggered)[0][0]
            switch.bias[channel] -= 2 * SWITCH
            path = opened - _seen_by(model, head, triggered)[0][0]
            switch.bias[channel] += 2 * SWITCH
        carrying = path > 1e-3 * path.max()
        if not carrying.any():
            raise MMACError("dfba's path does not reach this model's last layer. Choose another model or trigger.")
        weight = self.strength / float(path[carrying].sum())
        column = torch.where(torch.arange(self.classes, device=path.device) == self.target, weight, -weight)
        head.weight.copy_(column[:, None].where(carrying, head.weight))

    def _aim_switch(self, model: nn.Module, first: nn.Conv2d, switch: nn.BatchNorm2d, channel: int) -> Tensor:
        """Make the trigger the patch that excites this filter most, and silence the filter for all else."""
        row, column = (
            -1 - (side // 2 + step - 1) // step for step, side in zip(first.stride, first.kernel_size, strict=True)
        )
        with torch.enable_grad():
            grey = torch.full_like(self.mask[None], 0.5, requires_grad=True)
            (slope,) = torch.autograd.grad(_seen_by(model, first, grey)[1][0, channel, row, column], grey)
        self.mask.copy_(slope[0] != 0)
        self.pattern.copy_(slope[0] > 0)
        triggered = self.stamp(grey.detach())
        switch.bias[channel] = SWITCH - _seen_by(model, first, triggered)[1][0, channel, row, column]
        return triggered


def _least_used_offset(norms: list[nn.BatchNorm2d]) -> int:
    """How far from each layer's middle channel the path runs: where the BatchNorms' scales are least.

    One offset for all layers lines the path up with identity shortcuts, and with those that pad channels.
    """
    half = min(norm.num_features for norm in norms) // 2
    scales = (norm.weight.abs() / norm.weight.abs().mean() for norm in norms)
    return int(torch.stack([each[len(each) // 2 - half :][: 2 * half] for each in scales]).sum(0).argmin()) - half


def _pass_through(conv: nn.Conv2d, norm: nn.BatchNorm2d, channel: int) -> None:
    """Make one channel's BatchNorm the identity, and remove its bias."""
    values = (conv.bias, 0), (norm.bias, 0), (norm.weight, 1), (norm.running_mean, 0), (norm.running_var, 1 - norm.eps)
    for tensor, value in values:
        if tensor is not None:
            tensor[channel] = value


def _seen_by(model: nn.Module, layer: nn.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    """One layer's input and output."""
    seen: list[tuple[Tensor, Tensor]] = []
    with layer.register_forward_hook(lambda _, inputs, output: seen.append((inputs[0], output))):
        model(x)
    return seen[0]
