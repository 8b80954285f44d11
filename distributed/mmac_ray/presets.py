"""The built-in study, and the scales that the scripts in sweeps/ run at."""

from typing import Any

from mmac_ray.space import Space
from mmac_ray.study import Study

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

# The paper's own loss and threshold, with maxima very near the clean images: the region that stops WaNet.
# It was found on the search split of comparison.py's seeds 0 and 1.
FAINT_TRIGGER_SPACE: Space = {
    "lambda_init": {"log_uniform": [0.12, 0.3]},
    "theta": {"log_uniform": [0.0005, 0.003]},
    "lambda_schedule": ["constant"],
    "pi": [0.9],
    "margin_floor": [None],
    "near_share": [1.0],
    "near_lr": [0.001],
    "threshold": ["gaussian"],
}


def built_in() -> Study:
    """Two attacks on the digits: what `mmac sweep` runs when given no study."""
    return Study(
        name="digits",
        attacks=[{"trigger": ["badnet", "blend"], "poison_rate": 0.1}],
        search={"trials": 8},
        **SCALES["demo"],
    )
