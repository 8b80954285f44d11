"""The paper's X2X table: one source class to one target, and every class to the next."""

import mmac_ray
from mmac.defenses.mmac import FAINT_TRIGGER_SPACE
from mmac_ray.study.presets import SCALES, THOROUGHLY

# A faint patch on one class is the slowest to learn: the short training needs five epochs for it.
LONGER = {"small": {"train": {"epochs": 5}}}

STUDIES = {
    scale: mmac_ray.Study(
        name=f"x2x-{scale}",
        attacks=[
            {"trigger": ["chessboard", "badnet"], "mapping": "one2one", "poison_rate": 0.02},
            {"trigger": "blend", "mapping": "one2one", "poison_rate": 0.04, **LONGER.get(scale, {})},
            # Ten mappings take more examples to learn than one.
            {"trigger": ["chessboard", "badnet", "blend"], "mapping": "all2all", "poison_rate": 0.2},
        ],
        seeds=range(seeds),
        # An all2all attack succeeds only where the model knows the true class, so its ASR stays below ACC.
        search={"trials": trials, "space": FAINT_TRIGGER_SPACE, "min_asr": 70},
        **SCALES[scale] | THOROUGHLY,
    )
    for scale, seeds, trials in (("small", 1, 3), ("paper", 5, 24), ("demo", 1, 4))
}

if __name__ == "__main__":
    mmac_ray.main(STUDIES)
