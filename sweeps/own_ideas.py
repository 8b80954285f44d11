"""An attack and a defense of your own: a bright stripe, against a detector that blurs."""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

import mmac
import mmac_ray
from mmac_ray.study.presets import SCALES


class Stripe(mmac.Attack):
    """Brightens every second pixel of the top row."""

    default_rate = 0.1

    def stamp(self, x: Tensor) -> Tensor:
        x = x.clone()
        x[:, :, 0, ::2] += self.strength
        return x.clamp(0, 1)


class Blur(mmac.InputDetector):
    """Flags an image whose logits a blur changes much, and answers with the blurred image's class."""

    space = {"share": {"uniform": [0.3, 1.0]}}

    share: float = 0.7

    def scorer(self, case: mmac.Case) -> Callable[[Tensor], mmac.Scores]:
        def scores(x: Tensor) -> mmac.Scores:
            blurred = case.logits(x.lerp(F.avg_pool2d(x, 3, stride=1, padding=1), self.share))
            return mmac.Scores((case.logits(x) - blurred).norm(dim=1), blurred.argmax(1))

        return scores


STUDY = mmac_ray.Study(
    name="own-ideas",
    attacks=[{"trigger": [Stripe, "badnet"], "poison_rate": 0.1}],
    defenses=[Blur, "mmdf"],
    search={"tune": "all", "trials": 3},
    **SCALES["demo"],
)

if __name__ == "__main__":
    mmac_ray.main(STUDY)
