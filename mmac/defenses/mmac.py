"""MMAC and MMDF (Wang, Xiang, Miller and Kesidis), as defenses. The method itself is in `mmac.method`."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

from mmac.defenses.base import Calibrated, InputDetector, Repair, Repaired, Space, on_latest
from mmac.guard.config import RepairConfig
from mmac.method.config import Method

if TYPE_CHECKING:
    from mmac.defenses.case import Case

DEFAULT_SPACE: Space = {
    "lambda_schedule": ["adaptive", "constant", "linear", "cosine"],
    "lambda_init": {"log_uniform": [0.01, 1.0]},
    "alpha": {"uniform": [1.01, 1.5]},
    "pi": {"uniform": [0.90, 0.99]},
    "maxima_per_class": {"int": [2, 20]},
}

# The paper's own loss and threshold, with maxima very near the clean images: the region that stops WaNet.
# It was found on the search split of comparison.py's seeds 0 and 1.
FAINT_TRIGGER_SPACE: Space = {
    "lambda_init": {"log_uniform": [0.12, 0.3]},
    "theta": {"log_uniform": [0.0005, 0.003]},
    "lambda_schedule": ["constant"],
    "pi": [0.9],
    "margin_floor": [None],
    "near_share": [1.0],
    "near_lr": [0.001],
    "threshold": ["gaussian"],
}

# For MMAC alone, against a patch: maxima that are patches themselves, and a heavy λ. It was found on the search
# split of digit victims.
PATCH_SPACE: Space = {
    "lambda_init": {"log_uniform": [25.0, 60.0]},
    "near_lr": {"uniform": [0.12, 0.25]},
    "margin_floor": [-3.0, -4.0, -5.0],
    "maxima_patch": [3, 4],
    "lambda_schedule": ["constant"],
    "pi": [0.97],
    "near_share": [1.0],
    "maxima_per_class": [10],
    "maxima_every": [10],
    "maxima_batch": [25],
    "batch_size": [32],
    "steps": [240],
}


class MMAC(Repair, RepairConfig):
    """The network with learned bounds on its activations."""

    space: ClassVar[Space] = DEFAULT_SPACE

    method: Method = "mmdf"

    def defend(self, case: Case) -> Repaired:
        bounded = _Bounded.of(case, self)
        return Repaired(bounded.logits, bounded.note, bounded.guard)


class MMDF(InputDetector, RepairConfig):
    """Flags an input whose margin those bounds lower much.

    It keeps its calibration images from the fit by itself, since it checks π on the whole clean set.
    """

    space: ClassVar[Space] = DEFAULT_SPACE

    method: Method = "mmdf"

    def defend(self, case: Case) -> Calibrated:
        bounded = _Bounded.of(case, self)
        guard = bounded.guard
        return Calibrated(lambda x: guard.detector(case.logits(x), bounded.logits(x)), bounded.note, guard)


class _Bounded:
    """One set of bounds, and its logits on the latest images: what the two share."""

    def __init__(self, case: Case, config: RepairConfig) -> None:
        from mmac.guard.repair import fit

        self.guard = case.saved or fit(case.suspect, config)
        self.note = " ".join(self.guard.record.caveats())
        self.logits = on_latest(lambda images: self.guard.network.logits(images, self.guard.clip))

    @classmethod
    def of(cls, case: Case, defense: MMAC | MMDF) -> _Bounded:
        config = RepairConfig(**defense.model_dump(exclude={"clean_per_class"}) | {"method": "mmdf"})
        if config not in case.shared:
            case.shared[config] = cls(case, config)
        return case.shared[config]
