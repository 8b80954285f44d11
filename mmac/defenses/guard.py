"""Our default guard and its repaired model, as defenses. The guard itself is in `mmac.guard`."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, ClassVar

from mmac.defenses.base import Calibrated, InputDetector, Repair, Repaired, Space, on_latest
from mmac.guard.config import BUDGET_ONLY, RepairConfig, WatchOptions

if TYPE_CHECKING:
    from mmac.defenses.case import Case

SPACE: Space = {
    "student_lr": {"log_uniform": [0.003, 0.03]},
    "signal_student": {"uniform": [0.5, 3.0]},
    "max_changed": {"log_uniform": [0.005, 0.05]},
    "noise": {"uniform": [0.0, 0.03]},
}
WATCH_SPACE: Space = {
    "student_lr": SPACE["student_lr"],
    "signal_student": SPACE["signal_student"],
    "doubt": {"log_uniform": [0.003, 0.05]},
    "watch": {"uniform": [0.0, 0.6]},
    "noise": SPACE["noise"],
}


class Guarded(InputDetector, RepairConfig):
    """What `mmac.repair` gives. It keeps its calibration images apart by itself."""

    title: ClassVar[str] = "Guard"
    space: ClassVar[Space] = SPACE

    def default_space(self) -> Space:
        return WATCH_SPACE if self.uses_watch_rule and self.space is SPACE else self.space

    def unread_options(self, searched: Collection[str]) -> Collection[str]:
        return BUDGET_ONLY if self.uses_watch_rule or set(searched) & set(WatchOptions._fields) else ()

    def defend(self, case: Case) -> Calibrated:
        fitted = _Fitted.of(case, self)
        return Calibrated(lambda x: fitted.guard.decide(fitted.examine(x), x.device), fitted.note, fitted.guard)


class GuardRepaired(Repair, RepairConfig):
    """`guard.repaired`, by itself."""

    title: ClassVar[str] = "Guard's repaired model"
    space: ClassVar[Space] = {name: SPACE[name] for name in ("student_lr", "noise")}

    def default_space(self) -> Space:
        return (
            {name: WATCH_SPACE[name] for name in ("student_lr", "watch", "noise")}
            if self.uses_watch_rule
            else self.space
        )

    def unread_options(self, searched: Collection[str]) -> Collection[str]:
        return BUDGET_ONLY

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
