"""The built-in study, and the scales that the scripts in sweeps/ run at."""

from typing import Any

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


def built_in() -> Study:
    """Two attacks on the digits: what `mmac sweep` runs when given no study."""
    return Study(
        name="digits",
        attacks=[{"trigger": ["badnet", "blend"], "poison_rate": 0.1}],
        search={"trials": 8},
        **SCALES["demo"],
    )
