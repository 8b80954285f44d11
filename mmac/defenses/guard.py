"""Our default guard and its repaired model, as defenses. The guard itself is in `mmac.guard`."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

from mmac.defenses.base import Calibrated, InputDetector, Repair, Repaired, Space, on_latest
from mmac.guard.config import RepairConfig

if TYPE_CHECKING:
    from mmac.defenses.case import Case

SPACE: Space = {
    "student_lr": {"log_uniform": [0.003, 0.03]},
    "signal_student": {"uniform": [0.5, 3.0]},
    "max_changed": {"log_uniform": [0.005, 0.05]},
    "noise": {"uniform": [0.0, 0.03]},
}


class Guarded(InputDetector, RepairConfig):
    """What `mmac.repair` gives. It keeps its calibration images apart by itself."""

    title: ClassVar[str] = "Guard"
    space: ClassVar[Space] = SPACE

    def defend(self, case: Case) -> Calibrated:
        fitted = _Fitted.of(case, self)
        return Calibrated(lambda x: fitted.guard.decide(fitted.examine(x), x.device), fitted.note, fitted.guard)


class GuardRepaired(Repair, RepairConfig):
    """`guard.repaired`, by itself."""

    title: ClassVar[str] = "Guard's repaired model"
    space: ClassVar[Space] = {name: SPACE[name] for name in ("student_lr", "noise")}

    def defend(self, case: Case) -> Repaired:
        fitted = _Fitted.of(case, self)
        return Repaired(lambda x: fitted.examine(x).repaired, fitted.note, fitted.guard)


class _Fitted:
    """One guard, and what it made of the latest images: what the two share."""

    def __init__(self, case: Case, config: RepairConfig) -> None:
        from mmac.guard.repair import fit

        self.guard = case.saved or fit(case.suspect, config)
        assert self.guard.scorer is not None
        self.note = " ".join(self.guard.record.caveats(suspects=False))
        self.examine = on_latest(self.guard.scorer.examine)

    @classmethod
    def of(cls, case: Case, defense: Guarded | GuardRepaired) -> _Fitted:
        config = RepairConfig(**defense.model_dump(exclude={"clean_per_class"}) | {"method": "guard"})
        if config not in case.shared:
            case.shared[config] = cls(case, config)
        return case.shared[config]
