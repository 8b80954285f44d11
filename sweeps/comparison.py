"""The paper's main table: six attacks and no attack, against all seven defenses."""

import mmac_ray
from mmac.defenses import IN_THE_PAPER
from mmac.defenses.mmac import FAINT_TRIGGER_SPACE
from mmac_ray.study.presets import SCALES, THOROUGHLY

# The two attacks that are learned batch by batch need a fourth epoch of the short training.
LONGER = {"small": {"train": {"epochs": 4}}}

STUDIES = {
    scale: mmac_ray.Study(
        name=f"comparison-{scale}",
        attacks=[
            {"trigger": ["chessboard", "badnet", "blend"]},
            {"trigger": ["wanet", "input_aware"], **LONGER.get(scale, {})},
            {"trigger": ["clean_label", "none"]},
        ],
        seeds=range(seeds),
        defenses=IN_THE_PAPER,
        search={"trials": trials, "space": FAINT_TRIGGER_SPACE},
        **SCALES[scale] | THOROUGHLY,
    )
    for scale, seeds, trials in (("small", 3, 5), ("paper", 5, 24), ("demo", 1, 4))
}

if __name__ == "__main__":
    mmac_ray.main(STUDIES)
