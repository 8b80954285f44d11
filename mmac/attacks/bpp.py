"""BppAttack (Wang, Zhai and Ma, 2022): the image itself, with fewer bits a pixel."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mmac.attacks.base import BatchAttack, Classifier


class Bpp(BatchAttack):
    """Quantises a share `rate` of each batch to 8 levels, or 1 + 7 / `strength`, and relabels it.

    As many images again get another image's rounding error and keep their labels, so that the model learns the
    quantisation and not any noise of its size.
    """

    def stamp(self, x: Tensor) -> Tensor:
        steps = max(round(7 / self.strength), 1)
        return (x * steps).round() / steps

    def loss(self, model: Classifier, x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
        count = min(max(round(self.rate * len(x)), 1), len(x) // 2)
        donors = x[len(x) - count :]
        noisy = (x[count : 2 * count] + self.stamp(donors) - donors).clamp(0, 1)
        batch = torch.cat([self.training_stamp(x[:count], generator), noisy, x[2 * count :]])
        return F.cross_entropy(model(batch), self.attacked_labels(y, count))
