"""What each of the paper's settings does: λ's schedule, α, π, J_c and the size of the clean set.

Each is varied by itself from the default, and π with α together, on three attacks and three seeds. Nothing is searched.
"""

from typing import Any

import mmac_ray
from mmac_ray.study.presets import SCALES

GRIDS: list[dict[str, list[Any]]] = [
    {"repair.lambda_schedule": ["adaptive", "constant", "linear", "cosine"]},
    {"repair.pi": [0.9, 0.95, 0.99], "repair.alpha": [1.02, 1.2, 1.5]},
    {"repair.maxima_per_class": [1, 5, 20, 50]},
    {"splits.clean_per_class": [5, 10, 20, 50]},
]
ATTACKS = [{"trigger": ["badnet", "blended"]}, {"trigger": "sig", "poison_rate": 0.05, "strength": 40 / 255}]
SIZES: dict[str, dict[str, Any]] = {
    "small": {"dataset": {"name": "cifar10", "train_images": 25_000}, "splits": {"report_per_class": 200}},
    "paper": {},
    "demo": {"attacks": {"trigger": ["badnet", "blend"], "poison_rate": 0.1}, "seeds": range(2)},
}

STUDIES = {
    scale: mmac_ray.Study(
        name=f"ablation-{scale}",
        grid=GRIDS,
        search={"trials": 1},
        **{"attacks": ATTACKS, "seeds": range(3)} | SCALES[scale] | size,
    )
    for scale, size in SIZES.items()
}

if __name__ == "__main__":
    mmac_ray.main(STUDIES)
