"""A study's victim, as ordinary PyTorch objects."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mmac.attacks import ATTACKS
from mmac.attacks.base import Attack
from mmac.core.errors import MMACError
from mmac.core.hardware import CPU
from mmac.core.pixels import as_float
from mmac.experiments.spec import VictimSpec
from mmac.experiments.victims import Victim, tensors
from mmac_ray.report.findings import Findings
from mmac_ray.storage.store import WEIGHTS
from mmac_ray.study.context import gather


@dataclass(frozen=True, repr=False)
class StudyVictim:
    """A trained victim on the CPU. Images are floats from 0 to 1, of shape (N, C, H, W).

    Attributes:
        model: The classifier, in evaluation mode.
        target: The attacker's class; None if the attack has no single one.
        clean: The images and labels that the study's defenses learn from.
        report: Those of the report split.
    """

    id: str
    spec: VictimSpec
    model: nn.Module
    attack: Attack
    target: int | None
    clean: tuple[Tensor, Tensor]
    report: tuple[Tensor, Tensor]

    def __repr__(self) -> str:
        return f"<Victim {self.id}: {self.spec.model.name}, {self.spec.attack.label}, seed {self.spec.seed}>"

    @torch.no_grad()
    def trigger(self, images: Any) -> Tensor:
        """Copies of these images with the trigger on them. They may also be a NumPy array, bytes, or one image."""
        x, shape = torch.as_tensor(images), tuple(self.clean[0].shape[1:])
        if tuple(x.shape[-3:]) != shape or x.ndim > 4:
            raise MMACError(f"The images have the shape {tuple(x.shape)}. Give (N, {', '.join(map(str, shape))}).")
        return self.attack.stamp(as_float(x).reshape(-1, *shape).cpu().float()).reshape(x.shape).to(x.device)


def load_victim(findings: Findings, key: str) -> StudyVictim:
    """Rebuild a victim from its study's data and its stored weights."""
    spec = _spec(findings, key)
    if findings.lacks_class(ATTACKS, "attack", spec.attack.trigger):
        raise MMACError(f"The class of {spec.attack.trigger} is not known here. Import the script of its study.")
    study = findings.study
    # The study's splits depend on its defenses, whose classes need not be known here.
    history = study.history.but(clean_reserve=findings.outcome.get("clean_reserve"))
    alone = {"defenses": [], "options": {}, "grid": [], "history": history} if history.clean_reserve else {}
    context = gather(study.model_copy(update={"model": [spec.model], "attacks": [spec.attack], **alone}))
    with tempfile.TemporaryDirectory() as scratch:
        weights, fetched = (
            findings.store.require("victims", key).blobs[WEIGHTS],
            context.pretrained.get(spec.model.name),
        )
        victim = Victim(context.localised(spec, Path(scratch)), context.data, CPU, weights, fetched)
    (x, y), (report_x, report_y) = (
        tensors(each, CPU) for each in (context.clean(), context.data.test.take(context.cut.report))
    )
    target = victim.attack.target if spec.attack.has_target else None
    return StudyVictim(key, spec, victim.model, victim.attack, target, (as_float(x), y), (as_float(report_x), report_y))


def _spec(findings: Findings, key: str) -> VictimSpec:
    """Formats before 4 list no victims, so there it is found by its row."""
    if key in findings.outcome["victims"]:
        return VictimSpec.stored(findings.outcome["victims"][key])
    study, row = findings.study, findings.rows[findings.rows.victim == key].iloc[0]
    listed = [each for each in study.victims() if each.seed == row.seed]
    adaptive = [each for each in listed if each.attack.adaptive_beta is not None and row.beta >= 0]
    for spec in listed + [each.but(attack=each.attack.but(adaptive_beta=row.beta)) for each in adaptive]:
        if study.attack_label(spec) == row.attack.partition(" adaptive_options=")[0]:
            return spec
    raise MMACError(f"{findings.folder} does not describe the victim {key}. Run its sweep again, which adds that.")
