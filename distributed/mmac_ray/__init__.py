"""Studies of MMAC and MMDF on Ray, recorded in MLflow.

>>> mmac_ray.main(mmac_ray.Study(name="mine", attacks=[{"trigger": "badnet"}]))
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

# Both libraries report to their makers unless told otherwise before they are imported.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_MODEL_CATALOG_URI", "")
os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")

if TYPE_CHECKING:
    from mmac_ray.cli import main
    from mmac_ray.study import Study

__all__ = ["Study", "main"]

# A logged model imports this package where the command's libraries are not installed.
_LAZY = {"Study": "mmac_ray.study", "main": "mmac_ray.cli"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'mmac_ray' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
