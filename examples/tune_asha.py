"""Ray Tune drives a study's trials, and ASHA stops the poor ones after their first victim.

Run it with `python examples/tune_asha.py`, or with `ray submit cluster.yaml examples/tune_asha.py`.
"""

import ray
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search import BasicVariantGenerator

import mmac_ray
from mmac_ray.study.presets import SCALES

study = mmac_ray.Study(
    attacks={"trigger": ["badnet", "blend"], "poison_rate": 0.1},
    defenses="mmac",
    repair={"steps": 40},
    search={"objective": "mmac"},
    **SCALES["demo"],
)

if __name__ == "__main__":
    ray.init()
    tuner = tune.Tuner(
        mmac_ray.trainable(study),
        param_space={"lambda_init": tune.loguniform(0.01, 30), "pi": tune.uniform(0.9, 0.99)},
        tune_config=tune.TuneConfig(
            metric="objective",
            mode="max",
            num_samples=8,
            search_alg=BasicVariantGenerator(random_state=0),
            scheduler=ASHAScheduler(reduction_factor=2),
            reuse_actors=True,
        ),
        run_config=tune.RunConfig(name="asha"),
    )
    trials = tuner.fit().get_dataframe()
    trials.to_csv("asha.csv")
    # A trial that was stopped has met fewer victims, so its objective can't be compared.
    shown = ["config/lambda_init", "config/pi", "objective", "asr", "acc", "within_limit"]
    print(trials.query("complete").sort_values("objective", ascending=False)[shown])
