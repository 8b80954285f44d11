"""The paper's LeakyReLU table: BadNet on a model whose activations need bounds on both sides."""

import mmac_ray
from mmac_ray.study.presets import SCALES, THOROUGHLY

STUDIES = {
    scale: mmac_ray.Study(
        name=f"leaky-relu-{scale}",
        attacks=[{"trigger": "badnet"}],
        search={"trials": trials},
        **THOROUGHLY,
        **{**SCALES[scale], "model": {**SCALES[scale]["model"], "activation": "leaky_relu"}},
    )
    for scale, trials in (("small", 1), ("paper", 24), ("demo", 4))
}

if __name__ == "__main__":
    mmac_ray.main(STUDIES)
