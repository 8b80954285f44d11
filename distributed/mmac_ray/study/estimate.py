"""How long a study would take on this machine, from a few timed passes through each of its models."""

import tempfile
from pathlib import Path
from typing import Any

from mmac.core.aliases import renamed_arguments
from mmac.guard.config import RepairConfig
from mmac_ray.study.context import StudyContext
from mmac_ray.study.defense_specs import DefenseSpec

RIVAL = 14_000  # training passes that any other defense is taken to make


@renamed_arguments(materials="context")
def estimate(context: StudyContext) -> str:
    """As if nothing were cached and no trial stopped early. An attacker's rounds are not counted."""
    from mmac.core.hardware import has_bfloat16, pick_device, use_bfloat16
    from mmac.experiments.victims import Victim
    from mmac.graph.network import Network
    from mmac.guard.fit.cost import Work, pass_seconds, roughly, work

    study, counts, device = context.study, context.counts, pick_device()

    def of(defense: DefenseSpec, options: dict[str, Any]) -> tuple[Work, str]:
        if defense.family.method is None:
            return Work(0, 0, 0, RIVAL), "auto"
        config = RepairConfig.stored({key: value for key, value in options.items() if key != "clean_per_class"})
        return work(
            config, len(context.clean(options.get("clean_per_class")).labels), context.data.classes
        ), config.precision

    def seconds(passes: Work, precision: str, exact: float, reduced: float) -> float:
        return passes.seconds(exact, reduced if use_bfloat16(precision, device) else exact)

    total = 0.0
    for model in study.model:
        specs = [spec for spec in study.victims() if spec.model == model]
        with tempfile.TemporaryDirectory() as scratch:
            local = context.localised(specs[0], Path(scratch))
            network = Victim(local, context.data, device, fetched=context.pretrained.get(model.name)).network()
        fast = Network(network.program, device, bfloat16=True) if has_bfloat16(device) else network
        exact, reduced = pass_seconds(network), pass_seconds(fast)
        for spec in specs:
            trained = 0 if spec.attack.weights else spec.training.epochs * counts["train"]
            total += seconds(Work(0, 0, 0, trained), spec.training.precision, exact, reduced)
            for defense in context.specs:
                fits = [defense.options] * max(defense.trials, 1) + [cell.options for cell in defense.cells]
                graded = 4 * (defense.trials * counts["search"] + (1 + len(defense.cells)) * counts["report"])
                total += sum(seconds(*of(defense, options), exact, reduced) for options in fits) + graded * exact
    return f"{roughly(total)} on this machine's {device}, if nothing is cached"
