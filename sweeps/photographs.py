"""The benchmark on photographs: pretrained models, fine-tuned at 128 pixels with triggers that are drawn at that size.

Each model and data set is a study; `--only flowers-resnet18` runs one. docs/results.md says what belongs in data/.
"""

from pathlib import Path
from typing import Any

import mmac_ray

CLEAN_PER_CLASS = {"flowers": 100, "trashnet": 90}  # about 500 images in all
MODELS: dict[str, dict[str, Any]] = {
    "resnet18": {
        "model": {"name": "timm:resnet18.a1_in1k", "pretrained": True},
        "train": {"epochs": 3, "batch_size": 32, "optimizer": "adamw", "lr": 0.001, "augment": "flip"},
    },
    "vit": {
        "model": {"name": "hf:facebook/dinov2-small", "pretrained": True},
        "train": {"epochs": 1, "batch_size": 16, "optimizer": "adamw", "lr": 0.00003, "augment": "flip"},
    },
}
ATTACKS: dict[tuple[str, str], list[dict[str, Any]]] = {
    ("flowers", "resnet18"): [
        {"trigger": "reflection", "target": 0, "strength": 0.5},
        {"trigger": "photo_filter", "target": 2},
        {"trigger": "motion_blur", "target": 4, "strength": 0.05},
    ],
    ("trashnet", "resnet18"): [
        {"trigger": "pasted_object", "target": 1},
        {"trigger": "shadow", "target": 3},
        {"trigger": "viewpoint", "target": 2, "poison_rate": 0.25},
    ],
    ("flowers", "vit"): [
        {"trigger": "rain", "target": 1},
        {"trigger": "blended", "target": 3, "strength": 0.1},
    ],
}
# The two best repairs and detectors of the proving ground, and PRISM's encoder alone. Those that train get about the
# guard's time, and the detectors may flag about the share of clean answers that it changes here.
RIVALS: dict[str, dict[str, Any]] = {
    "nad": {"teacher_epochs": 8, "epochs": 8},
    "fine_pruning": {"epochs": 16},
    "badexpert": {"auxiliary_steps": 100, "theta": 0.03},
    "prism": {"theta": 0.03},
    "encoder": {},
}
# As the proving ground has them for these two models.
SUITED: dict[str, dict[str, dict[str, Any]]] = {
    "resnet18": {"nad": {"beta": 100}},
    "vit": {name: {"optimizer": "adamw", "lr": 0.0001} for name in ("nad", "fine_pruning")}
    | {"badexpert": {"expert_lr": 0.000005, "auxiliary_lr": 0.002}},
}


def study(data: str, model: str) -> mmac_ray.Study:
    """One model's victims on one data set, and their clean twin."""
    return mmac_ray.Study(
        name=f"photographs-{data}-{model}",
        dataset={"name": "folder", "path": Path(f"data/{data}-128.tar.gz"), "size": 128, "test_every": 2},
        attacks=[{"trigger": "none"}, *({"poison_rate": 0.1} | attack for attack in ATTACKS[data, model])],
        defenses=["guard", "guard_repaired", "scan", *RIVALS],
        options={
            name: options | SUITED[model].get(name, {}) | {"clean_per_class": CLEAN_PER_CLASS[data]}
            for name, options in RIVALS.items()
        },
        search={"trials": 1, "held_out": ["photo_filter", "rain"], "min_asr": 50},
        splits={"clean_per_class": CLEAN_PER_CLASS[data], "search_share": 0.15},
        **MODELS[model],
    )


STUDIES = {"small": [study(*pair) for pair in ATTACKS]}

if __name__ == "__main__":
    mmac_ray.main(STUDIES)
