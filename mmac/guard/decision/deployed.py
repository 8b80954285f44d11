"""The modules that are exported. They can't raise an error, so they reject an image that `predict` would refuse."""

import torch
from torch import Tensor, nn

from mmac.core.inputs import ROUNDING
from mmac.graph.network import Network
from mmac.guard.decision.calibration import Verdict, fail_closed


class MMDFModel(nn.Module):
    """From float images to MMDF's verdict."""

    def __init__(self, network: Network, bounded: nn.Module, detector: nn.Module) -> None:
        super().__init__()
        self.network, self.bounded, self.detector = network, bounded, detector

    def forward(self, images: Tensor) -> Verdict:
        return self.detector(self.network(images), self.bounded(images))


class CheckedGuard(nn.Module):
    """Gives `guard`'s verdict as four tensors, and rejects any image with a pixel that is NaN or outside [0, 1]."""

    def __init__(self, guard: nn.Module) -> None:
        super().__init__()
        self.guard = guard

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        valid = (images - 0.5).abs() <= 0.5 + ROUNDING  # false for NaN
        verdict = fail_closed(self.guard(_clamped(images)), valid.flatten(1).float().amin(1) > 0)
        return tuple(field.detach() for field in verdict)


class CheckedClassifier(nn.Module):
    """Gives `model`'s logits. It has no way to reject, so it brings each pixel into [0, 1], and takes NaN for 0."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, images: Tensor) -> Tensor:
        return self.model(_clamped(images))


def _clamped(images: Tensor) -> Tensor:
    return torch.where(images > 0, images, 0).clamp(max=1)
