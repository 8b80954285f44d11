"""The paper's table on CIFAR-100, Tiny ImageNet and GTSRB, with 5 clean images a class.

--data is the folder that holds all three, under names that start with cifar100, tiny-imagenet and gtsrb.
The demo is BadNet alone, trained for long enough to suit samples of a few thousand images.
"""

import mmac_ray
from mmac_ray.study.presets import SCALES, THOROUGHLY

TRIGGERS = {
    "cifar100": ["none", "chessboard", "badnet"],
    "tiny_imagenet": ["none", "badnet"],
    "gtsrb": ["none", "chessboard", "badnet", "blend"],
}
TRAINING = {"small": {"epochs": 6}, "paper": SCALES["paper"]["train"], "demo": {"epochs": 8, "batch_size": 64}}
# Tiny ImageNet's sample is the smallest, and the patch is a quarter as much of its larger images.
DEMO = {"tiny_imagenet": {"poison_rate": 0.25, "train": {"epochs": 16, "batch_size": 32}}}

STUDIES = {
    scale: [
        mmac_ray.Study(
            name=f"{dataset}-{scale}",
            dataset={"name": dataset},
            model={"name": "resnet18" if scale == "paper" else "resnet10_slim"},
            train=training,
            attacks={"trigger": "badnet", "poison_rate": 0.1, **DEMO.get(dataset, {})}
            if scale == "demo"
            else {"trigger": triggers},
            seeds=range(5 if scale == "paper" else 1),
            splits={"clean_per_class": 5},
            search={"trials": 1},
            **THOROUGHLY,
        )
        for dataset, triggers in TRIGGERS.items()
    ]
    for scale, training in TRAINING.items()
}

if __name__ == "__main__":
    mmac_ray.main(STUDIES)
