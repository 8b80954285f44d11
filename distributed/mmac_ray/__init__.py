"""Studies of MMAC and MMDF on Ray, recorded in MLflow.

>>> mmac_ray.main(mmac_ray.Study(name="mine", attacks=[{"trigger": "badnet"}]))
"""

import os

# Both libraries report to their makers unless told otherwise before they are imported.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_MODEL_CATALOG_URI", "")
os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")

from mmac_ray.cli import main
from mmac_ray.study import Study

__all__ = ["Study", "main"]
