"""Studies of backdoor attacks and defenses on Ray, recorded in MLflow.

>>> results = mmac_ray.run(mmac_ray.Study(name="mine", attacks=[{"trigger": "badnet"}]))
>>> results.dataframe
"""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from mmac.core.aliases import keep_importable
from mmac_ray.moves import MOVES

if TYPE_CHECKING:
    from mmac_ray.api.results import Results
    from mmac_ray.api.results import open as open
    from mmac_ray.api.running import run
    from mmac_ray.api.tune_trainable import trainable
    from mmac_ray.cli.script import main
    from mmac_ray.study.schema import Study
    from mmac_ray.tracking.model import log_guard

# `open` is left out, so that `from mmac_ray import *` does not hide the built-in function.
__all__ = ["Results", "Study", "log_guard", "main", "run", "trainable"]

# Both libraries report to their makers unless told otherwise before they are imported.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_MODEL_CATALOG_URI", "")
os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")

# A logged model imports this package where the command's libraries are not installed.
_LAZY = {
    "Results": "mmac_ray.api.results",
    "Study": "mmac_ray.study.schema",
    "log_guard": "mmac_ray.tracking.model",
    "main": "mmac_ray.cli.script",
    "open": "mmac_ray.api.results",
    "run": "mmac_ray.api.running",
    "trainable": "mmac_ray.api.tune_trainable",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    if name.isidentifier() and not name.startswith("_") and find_spec(f"mmac_ray.{name}"):
        return import_module(f"mmac_ray.{name}")
    raise AttributeError(f"module 'mmac_ray' has no attribute {name!r}")


keep_importable(MOVES)
