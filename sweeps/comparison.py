"""The paper's main table: six attacks and no attack, against all seven defenses."""

import mmac_ray
from mmac_ray.presets import SCALES
from mmac_ray.study import DEFENSES

# The two attacks that are learned batch by batch need a fourth epoch of the short training.
LONGER = {"small": {"train": {"epochs": 4}}}
# WaNet needs a heavier λ and a lower threshold than the default's; the search weighs that against ACC.
SPACE = {
    "lambda_init": {"log_uniform": [0.1, 0.6]},
    "near_lr": {"log_uniform": [0.001, 0.003]},
    "theta": {"uniform": [0.005, 0.025]},
    "flag_disagreement": [False, True],
}

STUDIES = {
    scale: mmac_ray.Study(
        name=f"comparison-{scale}",
        attacks=[
            {"trigger": ["chessboard", "badnet", "blend"]},
            {"trigger": ["wanet", "input_aware"], **LONGER.get(scale, {})},
            {"trigger": ["clean_label", "none"]},
        ],
        seeds=range(seeds),
        defenses=DEFENSES,
        search={"trials": trials, "space": SPACE},
        **SCALES[scale],
    )
    for scale, seeds, trials in (("small", 3, 5), ("paper", 5, 24), ("demo", 1, 4))
}

if __name__ == "__main__":
    mmac_ray.main(STUDIES)
