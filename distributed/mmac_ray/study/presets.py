"""The built-in study, and the scales that the scripts in sweeps/ run at."""

from typing import Any

from mmac.defenses.mmac import PATCH_SPACE
from mmac_ray.study.schema import Study

# The keys of a study that set its cost. A script adds its attacks and defenses.
SCALES: dict[str, dict[str, Any]] = {
    "small": {"dataset": {"name": "cifar10"}, "model": {"name": "resnet10_slim"}},
    "paper": {"dataset": {"name": "cifar10"}, "model": {"name": "resnet18"}, "train": {"recipe": "published"}},
    "demo": {
        "dataset": {"name": "digits"},
        "model": {"name": "small_cnn"},
        "train": {"epochs": 20, "batch_size": 32, "lr": 0.01},
    },
}

# The paper's experiments keep this recipe, on which their search spaces were found and their tables measured.
THOROUGHLY: dict[str, Any] = {"repair": {"recipe": "thorough"}}


# What `mmac sweep` runs when it is given no study: two patches on the digits.
BUILT_IN: dict[str, Any] = {
    "name": "digits",
    **SCALES["demo"],
    "attacks": [{"trigger": ["badnet", "blend"], "poison_rate": 0.1}],
    "search": {"trials": 8, "tune": ["mmdf", "mmac"], "spaces": {"mmac": PATCH_SPACE}},
}


def built_in() -> Study:
    """The built-in study with only the default search, for scripts to build on."""
    return Study(**BUILT_IN | {"search": {"trials": BUILT_IN["search"]["trials"]}})
