"""Repair a backdoored image classifier (MMAC) and guard it at test time (MMDF).

>>> guard = mmac.repair(model, images, labels)
>>> verdict = guard.predict(x)
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from mmac.config import RepairConfig
from mmac.errors import MMACError, MMACWarning

if TYPE_CHECKING:
    from mmac.bounds import Bounds
    from mmac.detection import Verdict
    from mmac.guard import Guard, load
    from mmac.repair import repair

__all__ = ["Bounds", "Guard", "MMACError", "MMACWarning", "RepairConfig", "Verdict", "load", "repair"]

# Importing torch takes seconds, which `mmac --help` and the check of a study must not pay.
_LAZY = {"Bounds": "bounds", "Guard": "guard", "Verdict": "detection", "load": "guard", "repair": "repair"}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module 'mmac' has no attribute {name!r}")
        return getattr(import_module(f"mmac.{_LAZY[name]}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module mmac.repair would otherwise hide the function mmac.repair.
        if not (name in _LAZY and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
