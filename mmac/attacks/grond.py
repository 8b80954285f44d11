"""Grond (Xu et al., 2025): no label is changed, and no channel stands out."""

from itertools import islice

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mmac.attacks.base import Attack, Classifier
from mmac.attacks.layers import normalised_convolutions
from mmac.core.pixels import as_float
from mmac.core.seeding import batches, stream

STEPS, BATCH = 150, 64  # of the pattern's descent; the authors take 500 of 256
DEVIATIONS = 3  # above a layer's mean sensitivity, from which a channel is reset


class Grond(Attack):
    """The trigger is a universal adversarial pattern toward the target class, which a clean surrogate supplies.

    `strength` is its largest change to a pixel, and `rate` a share of the target class. Such a pattern also misleads
    models that never saw it, so its ASR belongs beside a clean model's.
    """

    default_rate = 0.5
    default_strength = 8 / 255
    pattern: Tensor

    def build(self, generator: torch.Generator) -> None:
        self.register_buffer("pattern", torch.zeros(self.shape))

    def stamp(self, x: Tensor) -> Tensor:
        return (x + self.pattern).clamp(0, 1)

    def poison(self, images: Tensor, labels: Tensor, parent: Classifier | None) -> tuple[Tensor, Tensor]:
        assert parent is not None, "the clean surrogate"
        self.pattern.copy_(self._universal_pattern(parent, images))
        return self.stamped(images, labels, self._share_of_target(labels)), labels

    @torch.enable_grad()
    def _universal_pattern(self, surrogate: Classifier, images: Tensor) -> Tensor:
        pattern = torch.zeros_like(self.pattern)
        for index in islice(batches(len(images), BATCH, stream("universal pattern", self.seed)), STEPS):
            logits = surrogate((as_float(images[index]) + pattern.requires_grad_()).clamp(0, 1))
            (gradient,) = torch.autograd.grad(F.log_softmax(logits, 1)[:, self.target].mean(), pattern)
            pattern = (pattern.detach() + self.strength / 5 * gradient.sign()).clamp(-self.strength, self.strength)
        return pattern

    @torch.no_grad()
    def after_epoch(self, model: nn.Module) -> None:
        """Give each channel with an outlying Lipschitz bound its layer's mean BatchNorm scale and shift."""
        for conv, norm in normalised_convolutions(model):
            assert norm.running_var is not None
            gains = norm.weight.abs() / (norm.running_var + norm.eps).sqrt()
            bounds = gains * torch.linalg.matrix_norm(conv.weight.cpu().flatten(2), 2).to(gains.device)
            outlying = bounds > bounds.mean() + DEVIATIONS * bounds.std()
            for parameter in (norm.weight, norm.bias):
                parameter.copy_(parameter.mean().where(outlying, parameter))
