"""The paper's Table 1, as published: six attacks and none on ResNet-18, five seeds, and no search for any defense.

`paper-published` has the authors' recipe for MMAC and MMDF, and the baselines as the paper describes them.
`paper-ours` has our short recipe and the guard, on the same victims and report images. The victims are trained by
`TrainConfig.fast()`; `--set 'train={recipe: published}'` trains them as the authors did.

`python -m benchmarks.paper` runs the same studies without Ray, in short pieces.
"""

from typing import Any

import mmac_ray
from mmac.defenses import IN_THE_PAPER
from mmac_ray.study.presets import SCALES

COMMON: dict[str, Any] = {
    "attacks": {"trigger": ["chessboard", "badnet", "blend", "wanet", "input_aware", "clean_label", "none"]},
    "search": {"trials": 1, "tune": []},
    "splits": {"report_per_class": 300},  # all that the baselines' 500 clean images a class leave
}
SIZES: dict[str, dict[str, Any]] = {
    "paper": SCALES["paper"] | {"train": {"recipe": "fast"}, "seeds": range(5)},
    "demo": SCALES["demo"],
}
# Each has the paper's number of clean images by default. Its Fine-Pruning changes no parameter.
BASELINES = {
    "mmbm": {"recipe": "published"},
    "ibau": {"recipe": "published", "clean_per_class": 100},
    "fine_pruning": {"epochs": 0},
}

STUDIES = {
    scale: [
        mmac_ray.Study(
            name=f"{scale}-published",
            defenses=IN_THE_PAPER,
            repair={"recipe": "published"},
            options=BASELINES,
            **COMMON | size,
        ),
        mmac_ray.Study(name=f"{scale}-ours", defenses=["mmac", "mmdf", "guard", "guard_repaired"], **COMMON | size),
    ]
    for scale, size in SIZES.items()
}

if __name__ == "__main__":
    mmac_ray.main(STUDIES)
