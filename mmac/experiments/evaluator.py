"""Running any defense on a victim, and grading it. A defense never grades itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from torch import Tensor

from mmac.core.hardware import exact
from mmac.data.dataset import Cut
from mmac.defenses.base import Calibrated, Defense, Finding, NotApplicableError, Repaired
from mmac.defenses.case import Case
from mmac.experiments.eval_set import EvalSet, Metrics
from mmac.experiments.evidence import evidence
from mmac.experiments.victims import Victim, tensors
from mmac.graph.network import Network
from mmac.guard.decision.calibration import GuardVerdict
from mmac.guard.guard import Guard
from mmac.method.suspect import Suspect

SplitName = Literal["search", "report"]
UNDEFINED = dict.fromkeys((*Metrics._fields, "tpr", "changed", "class_loss"))


@dataclass
class Graded:
    """The figures of the defenses that ran together, by name."""

    metrics: dict[str, dict[str, Any]] = field(default_factory=dict)
    note: str = ""
    guard: Guard | None = None
    scores: Tensor | None = None  # a detector's, on the exam
    signals: dict[str, list[float]] | None = None  # what each of a guard's adds


class Evaluator:
    """A victim with its clean set and exams, and the work that all its defenses share."""

    def __init__(
        self,
        victim: Victim,
        network: Network,
        cut: Cut,
        clean_per_class: int,
        fingerprint: str = "",
        pretrained: Mapping[str, bytes] | None = None,
    ) -> None:
        self.victim, self.network, self.cut, self.clean_per_class = victim, network, cut, clean_per_class
        self.suspect = Suspect(network, *self._images(cut.clean(clean_per_class)), fingerprint)
        self.pretrained = pretrained or {}
        self._exams: dict[str, EvalSet] = {}

    def exam(self, split: SplitName) -> EvalSet:
        """One split's clean and triggered images. Only the latest is kept."""
        if split not in self._exams:
            images, labels = self._images(getattr(self.cut, split))
            self._exams = {split: EvalSet.of(self.victim.attack, images, labels, list(self.victim.further))}
        return self._exams[split]

    def undefended(self, split: SplitName) -> dict[str, float | None]:
        """The victim's own figures."""
        return self.exam(split).figures(self._original(split).argmax(1))

    def grade(self, defenses: Mapping[str, Defense], split: SplitName, saved: Guard | None = None) -> Graded:
        """Run defenses that take the same clean images, and grade each. `saved` spares them a second fit."""
        case, graded = self._case(next(iter(defenses.values())), split, saved), Graded()
        for name, defense in defenses.items():
            try:
                with exact(self.network.device):
                    defended = defense.defend(case)
                    graded.metrics[name] = self._figures(name, defended, split, graded)
                graded.note, graded.guard = defended.note, getattr(defended, "guard", None)
            except NotApplicableError as error:
                graded.metrics[name], graded.note = dict(UNDEFINED), f"does not apply: {error}"
        return graded

    def evidence(self, graded: Graded, split: SplitName) -> dict[str, np.ndarray] | None:
        """The arrays behind the report's figures, if a guard gave scores."""
        if graded.guard is None or graded.scores is None:
            return None
        return evidence(graded.guard, self.exam(split), graded.scores)

    def _case(self, defense: Defense, split: SplitName, saved: Guard | None) -> Case:
        attack, suspect = self.victim.attack, self.suspect
        if defense.clean_per_class not in (None, self.clean_per_class):
            index = self.cut.clean(defense.clean_per_class)
            suspect = suspect.with_images(*self._images(index), f"{len(index)} clean images")
        target = attack.target if defense.wants_target and attack.spec.has_target else None

        def known(images: Tensor) -> Tensor | None:
            return self._original(split) if images is self.exam(split).images else None

        return Case(suspect, attack.seed, self.victim.data.flip, target, saved, known, pretrained=self.pretrained)

    def _figures(self, name: str, defended: object, split: SplitName, graded: Graded) -> dict[str, Any]:
        if isinstance(defended, Finding):
            return self._judge(defended)
        exam = self.exam(split)
        if isinstance(defended, Repaired):
            output = defended.logits(exam.images)
            answers: Any = output.argmax(1)
        elif isinstance(defended, Calibrated):
            answers = defended.predict(exam.images)
            output = graded.scores = answers.score
            if isinstance(answers, GuardVerdict) and len(answers.signals) > 1 and len(exam.targets):
                graded.signals = exam.ablation(answers)
        else:
            raise TypeError(f"{name} returned a {type(defended).__name__}. Return mmac.Repaired or mmac.Finding.")
        if not output.isfinite().all():
            raise FloatingPointError(f"{name} diverged (NaN); lower options.{name}.lr")
        return exam.figures(answers, self._original(split).argmax(1))

    def _judge(self, finding: Finding) -> dict[str, Any]:
        """A hit or a false alarm counts 100, so that means over victims are rates."""
        attack, alarm = self.victim.attack, 100.0 * bool(finding.backdoored)
        targets = [[each.target] for each in (attack, *self.victim.further)]
        named = bool(finding.backdoored) and [*map(int, finding.classes[:1])] in targets
        return UNDEFINED | {
            "fpr" if attack.spec.trigger == "none" else "tpr": alarm,
            "scan_score": float(finding.score),
            "named_target": 100.0 * named if attack.spec.has_target else None,
        }

    def _original(self, split: SplitName) -> Tensor:
        return self.suspect.once(("exam", split), lambda: self.network.logits(self.exam(split).images))

    def _images(self, index: np.ndarray) -> tuple[Tensor, Tensor]:
        return tensors(self.victim.data.test.take(index), self.network.device)
