"""How many results a second the driver records, when its workers answer at once."""

import io
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import psutil
from rich.console import Console

from benchmarks.measure import apart
from mmac_ray.execution.cluster import choose_address
from mmac_ray.storage.folder import RESULTS
from mmac_ray.study.presets import built_in

VICTIMS, RECORDED = 10, 20_000


class _Counter(io.StringIO):
    """Stands for the terminal, and notes when each trial ends."""

    def __init__(self) -> None:
        super().__init__()
        self.ends: list[float] = []

    def write(self, text: str) -> int:
        self.ends += [time.time()] * text.startswith("trial ")
        return len(text)


def measure(victims: int, results: int) -> tuple[float, list[float]]:
    """Results a second, from the first trial until all are in the store, in MLflow and in results.parquet.

    And the GB of the driver with its logging process, at each tenth of that time.
    """
    choose_address("local")
    from mmac_ray.cli.driver import drive
    from mmac_ray.execution.pool import ROLES, Role
    from mmac_ray.study.context import gather

    attacks: Any = {"trigger": "badnet", "poison_rate": 0.1, "target": list(range(victims))}
    study = built_in().but(attacks=attacks, search={"trials": results // victims + 1, "early_stop": False})
    counter, over, memory = _Counter(), threading.Event(), list[tuple[float, float]]()

    def watch() -> None:
        while not over.wait(1):
            driver = psutil.Process()
            with suppress(psutil.Error):  # a child has just ended
                helpers = [child for child in driver.children() if "multiprocessing" in " ".join(child.cmdline())]
                memory.append((time.time(), sum(each.memory_info().rss for each in (driver, *helpers)) / 1e9))

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as scratch, mock.patch.dict(ROLES, {Role.TRIAL: "benchmarks.echo:Echo"}):
        drive(gather(study), Path(scratch), None, Console(file=counter))
        start, end = counter.ends[0], Path(scratch, RESULTS).stat().st_mtime
    over.set()
    tenths = [max(gb for when, gb in memory if when <= start + (end - start) * i / 10) for i in range(1, 11)]
    return (len(counter.ends) - 1) * victims / (end - start), tenths


def run(data: Path | None) -> None:
    """A long search over a family of victims, and a short one over a single victim, whose every result is a trial."""
    for victims, results in ((VICTIMS, RECORDED), (1, RECORDED // 40)):
        (rate, memory), _ = apart(measure, victims, results)
        print(
            f"  {results:,} results, {victims} a trial: {rate:.0f} a second; "
            f"peak GB by tenths: {', '.join(f'{gb:.3f}' for gb in memory)}",
            flush=True,
        )
