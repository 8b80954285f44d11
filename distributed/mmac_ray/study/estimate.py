"""How long a study would take on this machine, from a few timed passes through each of its models."""

import tempfile
from pathlib import Path

from mmac.defenses import GUARDS, METHODS
from mmac.method.config import RepairConfig
from mmac_ray.study.contenders import Contender
from mmac_ray.study.materials import Materials

RIVAL = 14_000  # training passes that any other defense is taken to make


def estimate(materials: Materials) -> str:
    """As if nothing were cached and no trial stopped early. An attacker's rounds are not counted."""
    from mmac.core.hardware import has_bfloat16, pick_device, use_bfloat16
    from mmac.experiments.victims import Victim
    from mmac.graph.network import Network
    from mmac.guard.cost import Work, pass_seconds, roughly, work

    study, counts, device = materials.study, materials.counts, pick_device()

    def of(contender: Contender) -> tuple[Work, str]:
        if contender.name not in (*METHODS, *GUARDS):
            return Work(0, 0, 0, RIVAL), "auto"
        config = RepairConfig.stored(
            {key: value for key, value in contender.options.items() if key != "clean_per_class"}
        )
        return work(config, counts["clean"], materials.data.classes), config.precision

    def seconds(passes: Work, precision: str, exact: float, reduced: float) -> float:
        return passes.seconds(exact, reduced if use_bfloat16(precision, device) else exact)

    total = 0.0
    for model in study.model:
        specs = [spec for spec in study.victims() if spec.model == model]
        with tempfile.TemporaryDirectory() as scratch:
            local = materials.localised(specs[0], Path(scratch))
            network = Victim(local, materials.data, device, fetched=materials.pretrained.get(model.name)).network()
        fast = Network(network.program, device, bfloat16=True) if has_bfloat16(device) else network
        exact, reduced = pass_seconds(network), pass_seconds(fast)
        for spec in specs:
            trained = 0 if spec.attack.weights else spec.training.epochs * counts["train"]
            total += seconds(Work(0, 0, 0, trained), spec.training.precision, exact, reduced)
            for contender in materials.contenders:
                graded = 4 * (contender.trials * counts["search"] + counts["report"])
                total += max(contender.trials, 1) * seconds(*of(contender), exact, reduced) + graded * exact
    return f"{roughly(total)} on this machine's {device}, if nothing is cached"
