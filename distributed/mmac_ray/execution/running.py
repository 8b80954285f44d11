"""Which jobs the workers have in hand, and which of them are slow."""

import time
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from mmac_ray.study.fields import clock

# A job is slow after this many times the median of its kind, and after so many seconds at least.
SLOW_FACTOR, SLOW_SECONDS = 4, 60


class Label(NamedTuple):
    """What to call a job. Jobs of one `kind` usually take about as long as each other."""

    kind: str
    victim: str

    def __str__(self) -> str:
        return f"{self.kind} on {self.victim}"


@dataclass(eq=False)
class RunningJob:
    """A job that a worker has in hand."""

    label: Label
    began: float
    is_slow: bool = False

    @property
    def seconds(self) -> float:
        """How long it has run."""
        return time.monotonic() - self.began


class RunningJobs:
    """Times the jobs of a pool."""

    def __init__(self) -> None:
        self.jobs: list[RunningJob] = []
        self._durations: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=100))

    @contextmanager
    def timed(self, label: Label) -> Iterator[None]:
        """List a job for the length of the block."""
        self.jobs.append(job := RunningJob(label, time.monotonic()))
        try:
            yield
            self._durations[label.kind].append(job.seconds)
        finally:
            self.jobs.remove(job)

    def newly_slow(self) -> list[str]:
        """A line for each job that has become slow since the last call."""
        lines = []
        for job in (job for job in self.jobs if not job.is_slow and job.seconds > SLOW_SECONDS):
            if (others := self._durations[job.label.kind]) and job.seconds > SLOW_FACTOR * median(others):
                job.is_slow = True
                lines.append(
                    f"Slow: {job.label} has run for {clock(job.seconds)}, where others took {clock(median(others))}. "
                    "resources.job_timeout sets a limit."
                )
        return lines
