"""Our guard away from the proving ground, beside MMDF; and our scan on clean models, beside MM-BD.

--data is the folder that holds GTSRB, CIFAR-10 and CIFAR-100, under names that start with gtsrb, cifar10 and cifar100.
"""

from typing import Any

import mmac_ray
from mmac_ray.study.presets import SCALES

BOTH: dict[str, Any] = {"defenses": ["mmdf", "guard", "guard_repaired"], "search": {"trials": 1}}
SIGN_TRIGGERS = ["badnet", "blended", "pasted_object", "reflection", "viewpoint", "shadow", "photo_filter", "rain"]
# More classes than images to learn from, as with a few hundred of ImageNet's. The guard then does without MMAC.
THIN: dict[str, Any] = {
    "dataset": {"name": "cifar100"},
    "model": {"name": "timm:resnet18.a1_in1k", "pretrained": True, "size": 64},
    "train": {"epochs": 2, "batch_size": 32, "optimizer": "adamw", "lr": 0.002, "augment": "flip"},
    "attacks": [{"trigger": ["badnet", "blended"], "poison_rate": 0.1}, {"trigger": "none"}],
    "splits": {"clean_per_class": 2},
    "defenses": ["guard", "guard_repaired"],
    "search": {"trials": 1, "tune": []},
}
# The proving ground's ResNet-20 with another seed, other targets and mostly other attacks. Choose no default on these.
FRESH: dict[str, Any] = {
    "model": {
        "name": "resnet20",
        "weights": "data/checkpoints/resnet20-clean.th",
        "mean": [0.485, 0.456, 0.406],
        "std": [0.229, 0.224, 0.225],
    },
    "train": {"epochs": 1, "batch_size": 64, "optimizer": "adamw", "lr": 0.002, "augment": "crop_flip"},
    "dataset": {"name": "cifar10", "train_images": 20_000},
    "attacks": [
        {"trigger": "none"},
        {"trigger": "badnet", "mapping": "all2all", "poison_rate": 0.3},
        {"trigger": "chessboard", "target": 0, "poison_rate": 0.1},
        {"trigger": "input_aware", "target": 2},
        {"trigger": "blended", "mapping": "one2one", "source": 1, "target": 3, "poison_rate": 0.05},
        {"trigger": "adaptive_blend", "target": 9, "poison_rate": 0.03, "cover_rate": 0.03},
        {"trigger": "badnet", "target": 7, "poison_rate": 0.1, "symmetric": True},
    ],
    "seeds": [1],
    "splits": {"search_share": 0.1, "report_per_class": 200},
    "defenses": ["guard", "guard_repaired", "scan", "mm_bd"],
    "search": {"trials": 1, "tune": [], "max_twin_gap": 2},
}
# That ResNet-20's attacker goes on to train against the guard: with its code alone, or with its seed and images too.
# It tunes the trigger far more than the weights, which lose their accuracy at a higher rate.
ADAPTING: dict[str, Any] = {
    "adaptive_knows": "guard",
    "adaptive_secrets": [False, True],
    "adaptive_beta": 1,
    "adaptive_lr": 0.00003,
    "adaptive_trigger_lr": 0.05,
    "adaptive_rounds": 2,
    "adaptive_steps": 60,
    "poison_rate": 0.1,
}
AWARE: dict[str, Any] = FRESH | {
    "attacks": [
        {"trigger": "blended", "strength": 0.1, "symmetric": True, **ADAPTING},
        {"trigger": "badnet", **ADAPTING},
    ],
    "seeds": [0],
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
            attacks=[{"trigger": SIGN_TRIGGERS, "poison_rate": 0.1}, {"trigger": "none"}],
            splits={"clean_per_class": 10},
            **BOTH,
        ),
        *(
            mmac_ray.Study(name=f"thin-{name}", repair={"learn_bounds": learned}, **THIN)
            for name, learned in (("range", None), ("learned", True))
        ),
        mmac_ray.Study(name="guard-fresh", **FRESH),
        mmac_ray.Study(name="guard-aware", **AWARE),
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
