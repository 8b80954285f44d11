"""Our guard away from CIFAR-10, beside MMDF; and our scan on clean models, beside MM-BD.

--data is the folder that holds GTSRB and CIFAR-100, under names that start with gtsrb and cifar100.
"""

from typing import Any

import mmac_ray
from mmac_ray.study.presets import SCALES

BOTH: dict[str, Any] = {"defenses": ["mmdf", "guard", "guard_repaired"], "search": {"trials": 1}}
# More classes than images to learn from, as with a few hundred of ImageNet's. The guard then does without MMAC.
THIN: dict[str, Any] = {
    "dataset": {"name": "cifar100"},
    "model": {"name": "timm:resnet18.a1_in1k", "pretrained": True, "size": 64},
    "train": {"epochs": 2, "batch_size": 32, "optimizer": "adamw", "lr": 0.002, "augment": "flip"},
    "attacks": {"trigger": ["badnet", "blended"], "poison_rate": 0.1},
    "splits": {"clean_per_class": 2},
    "defenses": ["guard", "guard_repaired"],
    "search": {"trials": 1, "tune": []},
}

STUDIES = {
    "small": [
        mmac_ray.Study(
            name="guard-digits",
            attacks={"trigger": ["badnet", "blend", "blended"], "poison_rate": 0.1},
            seeds=range(1, 6),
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
        *(
            mmac_ray.Study(name=f"thin-{name}", repair={"learn_bounds": learned}, **THIN)
            for name, learned in (("range", None), ("learned", True))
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
