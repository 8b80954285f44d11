"""The adaptive attack: the defender searches against a grid of β, the attacker answers, the defender searches again.

That is the paper's attacker, against MMDF. At the scales whose names start with guard, the attacker knows our whole
guard, and searches β against its default configuration, which is what people deploy.
"""

import mmac_ray
from mmac_ray.study.presets import SCALES, THOROUGHLY


def study(scale: str, trials: int, probes: int, min_acc: float, **attack: float) -> mmac_ray.Study:
    """The study at one scale. `attack` sets how long the attacker fine-tunes.

    The attacker searches above the paper's grid, up to where β begins to cost the model its accuracy.
    """
    return mmac_ray.Study(
        name=f"adaptive-{scale}",
        attacks=[{"trigger": "badnet", "adaptive_beta": [0.5, 1, 5, 10], **attack}],
        search={"trials": trials},
        attacker={"rounds": 1, "trials": probes, "beta": [10, 300], "min_acc": min_acc},
        **SCALES[scale] | THOROUGHLY,
    )


def against_the_guard(scale: str, probes: int, min_acc: float, **attack: float) -> mmac_ray.Study:
    """A faint trigger, whose pattern the attacker may reshape, and a patch. The search is over the first's β."""
    aware = {"adaptive_knows": "guard", "poison_rate": 0.1, **attack}
    return mmac_ray.Study(
        name=f"adaptive-guard-{scale}",
        attacks=[
            {"trigger": "blended", "strength": 0.1, "adaptive_beta": [0.3, 3], **aware},
            {"trigger": "badnet", "adaptive_beta": 3, **aware},
        ],
        defenses=["mmdf", "guard", "guard_repaired"],
        search={"trials": 1},
        attacker={"rounds": 1, "trials": probes, "beta": [0.1, 1000], "min_acc": min_acc},
        **SCALES[scale],
    )


STUDIES = {
    "small": study("small", trials=6, probes=3, min_acc=75),
    "paper": study(
        "paper", trials=24, probes=12, min_acc=80, adaptive_rounds=10, adaptive_steps=1500, adaptive_lr=0.0003
    ),
    "demo": study("demo", trials=3, probes=2, min_acc=90, adaptive_rounds=2, adaptive_steps=40, poison_rate=0.1),
    "guard": against_the_guard("small", probes=3, min_acc=75),
    "guard-paper": against_the_guard(
        "paper", 12, min_acc=80, adaptive_rounds=10, adaptive_steps=1500, adaptive_lr=3e-4
    ),
    "guard-demo": against_the_guard("demo", probes=3, min_acc=90),
}

if __name__ == "__main__":
    mmac_ray.main(STUDIES)
