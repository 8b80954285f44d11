"""Our guard away from CIFAR-10, beside MMDF; and our scan on clean models, beside MM-BD.

--data is the folder that holds GTSRB, under a name that starts with gtsrb. The other two studies need no data.
"""

from typing import Any

import mmac_ray
from mmac_ray.study.presets import SCALES

BOTH: dict[str, Any] = {"defenses": ["mmdf", "guard", "guard_repaired"], "search": {"trials": 1}}

STUDIES = {
    "small": [
        mmac_ray.Study(
            name="guard-digits",
            attacks={"trigger": ["badnet", "blend", "blended"], "poison_rate": 0.1},
            seeds=[1],
            **SCALES["demo"] | BOTH,
        ),
        mmac_ray.Study(
            name="guard-gtsrb",
            dataset={"name": "gtsrb"},
            train={"epochs": 8, "batch_size": 64},
            attacks={"trigger": "badnet", "poison_rate": 0.1},
            splits={"clean_per_class": 10},
            **BOTH,
        ),
        mmac_ray.Study(
            name="scan-clean-digits",
            attacks={"trigger": "none"},
            seeds=range(10),
            defenses=["scan", "mm_bd"],
            **SCALES["demo"],
        ),
    ]
}

if __name__ == "__main__":
    mmac_ray.main(STUDIES)
