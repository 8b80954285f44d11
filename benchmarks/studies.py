"""Running a study through the command, as users do."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import psutil

from mmac.core.errors import MMACError
from mmac_ray.storage.folder import RESULTS
from mmac_ray.study.schema import Study

# Seconds. Ray gives up a worker whose ping has waited a minute, so a frozen study gets moments in which to answer.
# They count as its running time.
LONGEST_FREEZE, THAW = 25, 0.1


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
    pauses: list[tuple[float, float]]

    def clock(self, moment: float) -> float:
        """For how long it had run at a moment."""
        return moment - self.began - sum(min(end, moment) - start for start, end in self.pauses if start < moment)

    def rows(self) -> pd.DataFrame:
        """Its results."""
        return pd.read_parquet(self.folder / RESULTS)


def on_cifar10(data: Path | None, *triggers: str, **keys: Any) -> Study:
    """A study of slim CIFAR-10 victims."""
    return Study(dataset={"name": "cifar10", "path": data}, attacks={"trigger": list(triggers)}, **keys)


def sweep(study: Study, folder: Path, environment: Mapping[str, str] = {}) -> Swept:
    """Run `mmac sweep` on an embedded Ray."""
    *_, swept = by_trial(study, folder, environment, freeze=False)
    return swept


def by_trial(study: Study, folder: Path, environment: Mapping[str, str] = {}, freeze: bool = True) -> Iterator[Swept]:
    """Run `mmac sweep`, and yield after each trial and at the end. Meanwhile all its processes are frozen."""
    (file := folder.with_suffix(".yaml")).write_text(study.model_dump_json())
    command = [sys.executable, "-m", "mmac_ray", "sweep", file, "--out", folder, "--address", "local"]
    swept = Swept(folder, time.time(), 0, [], [])
    driver = psutil.Popen(command, stdout=subprocess.PIPE, text=True, env={**os.environ, **environment})
    for line in driver.stdout:
        if line.startswith("trial "):
            cpu, memory = sum(driver.cpu_times()[:2]), driver.memory_info().rss / 1e9
            swept.trials.append(Mark(swept.clock(time.time()), cpu, memory))
            with _frozen(driver, swept.pauses) if freeze else nullcontext():
                yield swept
    if driver.wait():
        raise MMACError("The benchmark's study failed. Check --data, and that `make run` works.")
    yield swept._replace(seconds=swept.clock(time.time()))


@contextmanager
def _frozen(driver: psutil.Process, pauses: list[tuple[float, float]]) -> Iterator[None]:
    family = [driver, *driver.children(recursive=True)]

    def send(number: signal.Signals) -> None:
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def hold() -> None:
        while not over.is_set():
            send(signal.SIGSTOP)
            started = time.time()
            over.wait(LONGEST_FREEZE)
            pauses.append((started, time.time()))
            send(signal.SIGCONT)
            over.wait(THAW)

    over, holder = threading.Event(), threading.Thread(target=hold, daemon=True)
    holder.start()
    try:
        yield
    finally:
        over.set()
        holder.join()
