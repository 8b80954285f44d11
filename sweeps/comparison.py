"""The paper's main table: six attacks and no attack, against all seven defenses."""

import mmac_ray
from mmac_ray.presets import SCALES
from mmac_ray.study import DEFENSES

# The two attacks that are learned batch by batch need a fourth epoch of the short training.
LONGER = {"small": {"train": {"epochs": 4}}}
# The first trial is the default. The others try the paper's own loss and threshold, with maxima very near
# the clean images: the region that stops WaNet, found on the search split of seeds 0 and 1.
SPACE = {
    "lambda_init": {"log_uniform": [0.12, 0.3]},
    "theta": {"log_uniform": [0.0005, 0.003]},
    "lambda_schedule": ["constant"],
    "pi": [0.9],
    "margin_floor": [None],
    "near_share": [1.0],
    "near_lr": [0.001],
    "threshold": ["gaussian"],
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
