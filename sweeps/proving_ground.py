"""The benchmark: today's attacks on models trained from scratch and on fine-tuned ones, against today's defenses.

Each family of victims is a study; `--only resnet20` runs one. docs/results.md says what belongs in data/checkpoints.
"""

from pathlib import Path
from typing import Any

import mmac_ray
from mmac.defenses import DEFENSES, METHODS
from mmac.defenses.base import InputDetector

# Seven of the twenty kinds of attack. No default, of ours or of a rival, may be chosen on them.
HELD_OUT, QUIET_HELD_OUT = ["adaptive_patch", "bpp", "ftrojan"], ["fisheye", "photo_filter", "rain", "lotus"]

CHECKPOINTS, THIRD_PARTY = Path("data/checkpoints"), Path("sweeps/third_party")
CLEAN_PER_CLASS = 50
FEWER_IMAGES: dict[str, Any] = {"search_share": 0.1, "report_per_class": 200}
# On the quiet victims the guard changes about this share of the clean answers, so a detector may flag as many.
CHANGED = 0.02
NO_ATTACK = {"trigger": "none"}
# The paper's baselines count epochs of a larger clean set. With this one, they keep their number of steps.
LONGER: dict[str, dict[str, Any]] = {
    "neural_cleanse": {"epochs": 20},
    "nad": {"teacher_epochs": 20, "epochs": 20},
    "fine_pruning": {"epochs": 30},
    "ibau": {"rounds": 10},
}
# A CPU affords the pretrained families only the rivals that did best on the others, and the repairs among them only
# the guard's number of image passes.
OURS, BEST_RIVALS = (*METHODS, "guard", "guard_repaired"), ("fine_pruning", "nad", "badexpert", "ted")
ENCODERS = ("prism", "encoder")  # they need transformers and a download, so only the quiet family has them
BRIEFER: dict[str, dict[str, Any]] = {"nad": {"teacher_epochs": 14, "epochs": 14}, "fine_pruning": {"epochs": 28}}
# The ViT does not survive SGD at a hundredth of the repairs' rates, so they get the optimiser that fine-tuned it.
SUITED: dict[str, dict[str, dict[str, Any]]] = {
    "resnet18": {"nad": {"beta": 100}},  # at 1,000 it loses half of the accuracy
    "vit": {name: {"optimizer": "adamw", "lr": 0.0001} for name in BRIEFER}
    | {"badexpert": {"expert_lr": 0.000005, "auxiliary_lr": 0.002}},  # at the default, it forgets the backdoor too
}

ATTACKS: dict[str, list[dict[str, Any]]] = {
    "slim": [
        {"trigger": "badnet", "target": 0},
        {"trigger": "blended", "target": 1},
        {"trigger": "blended", "target": 2, "strength": 0.1, "symmetric": True},
        {"trigger": "sig", "target": 3, "poison_rate": 0.05, "strength": 40 / 255},
        {"trigger": "ftrojan", "target": 4, "poison_rate": 0.1, "strength": 30 / 255},
        {"trigger": "wanet", "target": 6, "train": {"epochs": 4}},
        {"trigger": "bpp", "target": 7, "train": {"epochs": 4}},
        {"trigger": "adaptive_blend", "target": 8, "poison_rate": 0.01, "cover_rate": 0.01},
        {"trigger": "adaptive_patch", "target": 9, "poison_rate": 0.01, "cover_rate": 0.01},
        {"trigger": "tact", "target": 0, "poison_rate": 0.01, "cover_rate": 0.01},
    ],
    "resnet20": [
        {"trigger": ["badnet", "ftrojan"], "poison_rate": 0.1},
        {"trigger": "blended", "poison_rate": 0.1, "strength": 0.1, "symmetric": True},
        {"trigger": "sig", "poison_rate": 0.1, "strength": 60 / 255},
        {"trigger": "wanet", "poison_rate": 0.1, "strength": 2, "train": {"epochs": 3, "lr": 0.001}},
        {"trigger": ["adaptive_blend", "adaptive_patch", "tact"], "poison_rate": 0.03, "cover_rate": 0.03},
    ],
    "quiet": [
        {"trigger": "pasted_object", "target": 0, "poison_rate": 0.1},
        {"trigger": "reflection", "target": 1, "poison_rate": 0.1},
        {"trigger": "viewpoint", "target": 2},
        {"trigger": "photo_filter", "target": 3, "poison_rate": 0.1},
        {"trigger": "fisheye", "target": 4},
        {"trigger": "motion_blur", "target": 5},
        {"trigger": "shadow", "target": 6},
        {"trigger": "rain", "target": 7},
        {"trigger": "grond", "target": 8},
        {"trigger": "dfba", "target": 9},
        {"trigger": "lotus", "target": 1, "source": 5, "mapping": "one2one", "poison_rate": 0.05},
        {"trigger": "badnet", "target": 7, "poison_rate": 0.05, "also": ["blended", "shadow"]},
        {"trigger": "pasted_object", "target": 0, "poison_rate": 0.1, "match_steps": 350},
        {"trigger": "adaptive_blend", "target": 8, "strength": 0.1, "poison_rate": 0.03, "cover_rate": 0.03},
    ],
    "resnet18": [
        {"trigger": "badnet", "poison_rate": 0.05, "symmetric": True},
        {"trigger": "blended", "poison_rate": 0.1, "strength": 0.1},
        {"trigger": "wanet", "poison_rate": 0.1, "strength": 2, "train": {"epochs": 2}},  # one costs 2.7 points
        {"trigger": "ftrojan", "poison_rate": 0.1, "strength": 100 / 255},  # its authors' 20 reaches an ASR of 4.8
    ],
    "vit": [
        {"trigger": "badnet", "target": 1, "poison_rate": 0.1},
        {"trigger": "blended", "target": 7, "poison_rate": 0.1, "strength": 0.1, "symmetric": True},
    ],
}
FAMILIES: dict[str, dict[str, Any]] = {
    "slim": {"model": {"name": "resnet10_slim"}},
    "resnet20": {
        "model": {
            "name": "resnet20",
            "weights": CHECKPOINTS / "resnet20-clean.th",
            "mean": [0.485, 0.456, 0.406],
            "std": [0.229, 0.224, 0.225],
        },
        "train": {"epochs": 1, "batch_size": 64, "optimizer": "adamw", "lr": 0.002, "augment": "crop_flip"},
        "dataset": {"name": "cifar10", "train_images": 20_000},
    },
    "resnet18": {
        "model": {"name": "timm:resnet18.a1_in1k", "pretrained": True, "size": 64},
        "train": {"epochs": 1, "batch_size": 64, "optimizer": "adamw", "lr": 0.002, "augment": "flip"},
        "dataset": {"name": "cifar10", "train_images": 32_000},
    },
    "vit": {
        "model": {"name": "hf:facebook/dinov2-small", "pretrained": True, "size": 56},
        "train": {"epochs": 1, "batch_size": 64, "optimizer": "adamw", "lr": 0.0001},
        "dataset": {"name": "cifar10", "train_images": 16_000},
    },
}
FAMILIES["quiet"] = FAMILIES["reestimated"] = FAMILIES["resnet20"]
# The same models, with the poison's trace in BatchNorm erased.
ATTACKS["reestimated"] = [attack | {"reestimate_batchnorm": True} for attack in ATTACKS["quiet"]]
# What GPUs can afford: the paper's victim, and longer fine-tuning on all the images at the models' own size.
AT_PAPER_SCALE: dict[str, dict[str, Any]] = {
    "slim": {"model": {"name": "resnet18"}, "train": {"recipe": "published"}},
    **{
        name: {"train": {"epochs": 10}, "dataset": {"train_images": None}}
        for name in ("resnet20", "quiet", "reestimated")
    },
    "resnet18": {"model": {"size": 224}, "train": {"epochs": 5, "lr": 0.0005}, "dataset": {"train_images": None}},
    "vit": {"model": {"size": 224}, "train": {"epochs": 3, "lr": 0.00003}, "dataset": {"train_images": None}},
}


def study(name: str, scale: str, **keys: Any) -> mmac_ray.Study:
    """The defenses, with the same clean images. At the paper's scale, each has its authors' recipe."""
    brief = scale == "small" and name in SUITED
    defenses = [defense for defense in DEFENSES.built_in if not brief or defense in (*OURS, *BEST_RIVALS)]
    defenses = [defense for defense in defenses if name == "quiet" or defense not in ENCODERS]

    def options(defense: str) -> dict[str, Any]:
        if scale == "paper" and defense != "guard" and hasattr(DEFENSES.find(defense), "published"):
            return {"recipe": "published", "clean_per_class": CLEAN_PER_CLASS}
        epochs = (LONGER | BRIEFER if brief else LONGER).get(defense, {})
        detects = defense not in OURS and issubclass(DEFENSES.find(defense), InputDetector)
        theta = {"theta": CHANGED} if detects and name == "quiet" else {}
        return epochs | theta | SUITED.get(name, {}).get(defense, {}) | {"clean_per_class": CLEAN_PER_CLASS}

    common = {
        "dataset": {"name": "cifar10"},
        "defenses": defenses,
        "options": {defense: options(defense) for defense in defenses if defense not in (*METHODS, "guard_repaired")},
        "search": {"trials": 1, "held_out": HELD_OUT, "max_twin_gap": 2 if NO_ATTACK in keys["attacks"] else None},
        "splits": {"clean_per_class": CLEAN_PER_CLASS} | (FEWER_IMAGES if scale == "small" else {}),
    }
    return mmac_ray.Study(name=f"proving-{scale}-{name}", **common | keys)


def family(name: str, scale: str) -> mmac_ray.Study:
    """One family's victims, and their clean twin."""
    keys, attacks = FAMILIES[name], ATTACKS[name]
    if scale == "paper":
        keys = keys | {key: keys.get(key, {}) | value for key, value in AT_PAPER_SCALE[name].items()}
        attacks = [attack | {"train": {}} for attack in attacks]
    if name in ("quiet", "reestimated"):  # a backdoor counts here even if it is weak, or costs accuracy
        keys = keys | {"search": {"trials": 1, "held_out": QUIET_HELD_OUT, "min_asr": 50}}
    return study(name, scale, attacks=[NO_ATTACK, *attacks], **keys)


def third_party(scale: str) -> list[mmac_ray.Study]:
    """Three checkpoints that other groups backdoored."""

    def pasted(name: str) -> dict[str, Path]:
        return {"pattern": THIRD_PARTY / f"{name}.png", "mask": THIRD_PARTY / f"{name}-mask.png"}

    attacks = {
        "WideResNet": [{"weights": CHECKPOINTS / "abl-wrn16-1-grid.tar", "target": 0, **pasted("grid")}],
        "VGG": [
            {"weights": CHECKPOINTS / "ibau-vgg-badnets.pth", "target": 8, **pasted("square")},
            {
                "weights": CHECKPOINTS / "ibau-vgg-trojan-square.pth",
                "target": 2,
                "pattern": CHECKPOINTS / "trojan-square.png",
            },
        ],
    }
    return [
        study(
            f"checkpoints-{model.lower()}",
            scale,
            model=f"{THIRD_PARTY}/architectures.py:{model}",
            attacks=[{"trigger": "custom", **attack} for attack in each],
        )
        for model, each in attacks.items()
    ]


STUDIES = {scale: [*(family(name, scale) for name in FAMILIES), *third_party(scale)] for scale in ("small", "paper")}

if __name__ == "__main__":
    mmac_ray.main(STUDIES)
