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


def built_in() -> Study:
    """Two attacks on the digits: what `mmac sweep` runs when given no study."""
    return Study(
        name="digits",
        attacks=[{"trigger": ["badnet", "blend"], "poison_rate": 0.1}],
        search={"trials": 8},
        **SCALES["demo"],
    )


def with_mmac_tuned(study: Study) -> Study:
    """Give MMAC a search of its own against the built-in study's patches, unless the user has said what to search."""
    search, untouched = study.search, built_in()
    chosen = search.tune is not None or search.spaces or search.space != untouched.search.space
    if chosen or study.repair != untouched.repair or study.attacks != untouched.attacks or "mmac" not in study.defenses:
        return study
    both = search.objective != "mmac" and search.objective in study.defenses
    return study.but(search=search.but(tune=[search.objective] * both + ["mmac"], spaces={"mmac": PATCH_SPACE}))
