"""Guard an image classifier that may be backdoored, repair it, or scan it.

>>> guard = mmac.repair(model, images, labels)
>>> verdict = guard.predict(x)
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING, Any

from mmac.core.aliases import keep_importable
from mmac.core.errors import MMACError, MMACWarning
from mmac.guard.config import RepairConfig
from mmac.moves import MOVES

if TYPE_CHECKING:
    from mmac.attacks.base import Attack
    from mmac.defenses.base import Finding, InputDetector, ModelScan, NotApplicableError, Repair, Repaired, Scores
    from mmac.defenses.case import Case
    from mmac.defenses.scan import scan
    from mmac.guard.decision.calibration import Verdict
    from mmac.guard.guard import Guard
    from mmac.guard.loading import load
    from mmac.guard.recalibrate import calibrate
    from mmac.guard.repair import repair
    from mmac.method.bounds import Bounds

__all__ = [
    "Attack",
    "Bounds",
    "Case",
    "Finding",
    "Guard",
    "InputDetector",
    "MMACError",
    "MMACWarning",
    "ModelScan",
    "NotApplicableError",
    "Repair",
    "RepairConfig",
    "Repaired",
    "Scores",
    "Verdict",
    "calibrate",
    "load",
    "repair",
    "scan",
]

# Importing torch takes seconds, which `mmac --help` and the check of a study must not pay.
_LAZY = {
    "Attack": "attacks.base",
    "Bounds": "method.bounds",
    "Case": "defenses.case",
    "Guard": "guard.guard",
    "Verdict": "guard.decision.calibration",
    "calibrate": "guard.recalibrate",
    "load": "guard.loading",
    "repair": "guard.repair",
    "scan": "defenses.scan",
    **dict.fromkeys(
        ("Finding", "InputDetector", "ModelScan", "NotApplicableError", "Repair", "Repaired", "Scores"), "defenses.base"
    ),
}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in _LAZY:
            return getattr(import_module(f"mmac.{_LAZY[name]}"), name)
        if name.isidentifier() and find_spec(f"mmac.{name}"):
            return import_module(f"mmac.{name}")
        raise AttributeError(f"module 'mmac' has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module mmac.repair would otherwise hide the function mmac.repair.
        if not (name in _LAZY and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        """A script's class takes the modules that it uses to its workers, and Ray pickles only plain ones by name."""
        return import_module, (self.__name__,)


sys.modules[__name__].__class__ = _Package
keep_importable(MOVES)
