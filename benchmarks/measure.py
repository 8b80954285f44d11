"""Timing with spread, and peak memory."""

import multiprocessing
import re
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

import torch


def seconds(work: Callable[[], object]) -> float:
    """How long one call takes. What it warns of is beside the point."""
    with warnings.catch_warnings(action="ignore"):
        started = _now()
        work()
        return _now() - started


def _now() -> float:
    """The time once a GPU has done all that it was given."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def repeated(work: Callable[[], object], count: int) -> list[float]:
    """The times of several calls, after one to warm up."""
    return [seconds(work) for _ in range(count + 1)][1:]


def in_turns(works: Mapping[str, Callable[[], object]], count: int, unit: str = " s", scale: float = 1) -> None:
    """Print the first one's time, and each other's against it, from `count` rounds in which they take turns."""
    rounds = [[seconds(work) for work in works.values()] for _ in range(count)]
    first, *others = works
    print(f"  {first}: {spread([scale * times[0] for times in rounds], unit, 1)}")
    for index, name in enumerate(others, 1):
        print(f"    {name}: {spread([times[index] / times[0] for times in rounds], ' times that')}", flush=True)


def spread(values: list[float], unit: str = " s", digits: int = 2) -> str:
    """The median, the range and the count."""
    low, middle, high = (f"{value:,.{digits}f}" for value in (min(values), median(values), max(values)))
    return f"{middle}{unit} ({low} to {high}, n={len(values)})"


def apart(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a function in a new process. Returns its result, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = work(*arguments)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    assert peak is not None
    return result, int(peak[1]) * 1024 / 1e9


def matrix_rate(dtype: torch.dtype) -> float:
    """This machine's GFLOP/s on large matrix products."""
    matrix = torch.randn(2048, 2048).to(dtype)
    blocked = matrix.to_mkldnn()  # on some processors oneDNN is much faster than the default library
    times = repeated(lambda: matrix @ matrix, 5) + repeated(lambda: torch.nn.functional.linear(blocked, blocked), 5)
    return 2 * 2048**3 / min(times) / 1e9
