"""Running a study through the command, as users do."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import psutil

from mmac.errors import MMACError
from mmac_ray.folder import OUTCOME, RESULTS, read_versioned
from mmac_ray.study import Study


class Mark(NamedTuple):
    """The driver at one moment: seconds since it began, its own CPU seconds, and its memory in GB."""

    seconds: float
    cpu: float
    memory: float


class Swept(NamedTuple):
    """A finished study, with when it began, how long it took, and a mark at the end of each trial."""

    folder: Path
    began: float
    seconds: float
    trials: list[Mark]

    def rows(self) -> pd.DataFrame:
        """Its results."""
        return pd.read_parquet(self.folder / RESULTS)

    def outcome(self) -> dict[str, Any]:
        """Its trials and winner."""
        return read_versioned(self.folder / OUTCOME)


def on_cifar10(data: Path | None, *triggers: str, **keys: Any) -> Study:
    """A study of slim CIFAR-10 victims."""
    return Study(dataset={"name": "cifar10", "path": data}, attacks={"trigger": list(triggers)}, **keys)


def sweep(study: Study, folder: Path, environment: Mapping[str, str] = {}) -> Swept:
    """Run `mmac sweep` on an embedded Ray."""
    (file := folder.with_suffix(".yaml")).write_text(study.model_dump_json())
    command = [sys.executable, "-m", "mmac_ray", "sweep", file, "--out", folder, "--address", "local"]
    started, marks = time.time(), []
    driver = psutil.Popen(command, stdout=subprocess.PIPE, text=True, env={**os.environ, **environment})
    for line in driver.stdout:
        if line.startswith("trial "):
            marks.append(Mark(time.time() - started, sum(driver.cpu_times()[:2]), driver.memory_info().rss / 1e9))
    if driver.wait():
        raise MMACError("The benchmark's study failed. Check --data, and that `make run` works.")
    return Swept(folder, started, time.time() - started, marks)
