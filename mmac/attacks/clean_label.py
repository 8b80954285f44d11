"""The clean-label attack (Turner, Tsipras and Madry, 2019): no label is changed."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.attacks.base import Classifier
from mmac.attacks.patch import BadNet
from mmac.core.pixels import as_bytes, as_float
from mmac.core.seeding import stream

RADIUS = 8 / 255
STEPS = 10


class CleanLabel(BadNet):
    """Makes target-class images hard to recognise, so that the model leans on the patch they carry.

    Here `rate` is a share of the target class, not of the whole training set.
    """

    default_rate = 0.5

    def poison(self, images: Tensor, labels: Tensor, parent: Classifier | None) -> tuple[Tensor, Tensor]:
        assert parent is not None, "the clean surrogate"
        chosen, images = self._share_of_target(labels), images.clone()
        generator = stream("training stamp", self.seed)
        for part in chosen.split(64):
            images[part] = as_bytes(self.training_stamp(_pgd(parent, as_float(images[part]), labels[part]), generator))
        if len(covers := self.covers(labels, chosen)):
            images[covers] = as_bytes(self.training_stamp(as_float(images[covers]), generator))
        return images, labels


@torch.enable_grad()
def _pgd(surrogate: Classifier, x: Tensor, y: Tensor) -> Tensor:
    low, high = (x - RADIUS).clamp(min=0), (x + RADIUS).clamp(max=1)
    for _ in range(STEPS):
        x = x.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(F.cross_entropy(surrogate(x), y), x)
        x = (x.detach() + RADIUS / 4 * gradient.sign()).clamp(low, high)
    return x
