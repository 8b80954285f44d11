"""status.json: how far a study has come. Its driver rewrites the file as it goes."""

import time
from dataclasses import asdict, dataclass, field
from pathlib import Path

from mmac.core.errors import MMACError
from mmac_ray.storage.folder import LOG, RESULTS, STATUS, STUDY, is_running, read_versioned, write_versioned
from mmac_ray.study.fields import clock


@dataclass
class Status:
    """A study at one moment.

    Attributes:
        state: running, finished, stopped or failed.
        counts: How much of each kind of work is done, and how much there is.
        seconds_left: An estimate, or None until there is one.
        running: A line for each job that a worker has in hand.
    """

    state: str
    counts: dict[str, list[int]] = field(default_factory=dict)
    seconds: float = 0
    seconds_left: float | None = None
    running: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    written: float = field(default_factory=time.time)

    @property
    def line(self) -> str:
        """The counts and the times."""
        parts = [f"{done} of {total} {kind}" for kind, (done, total) in self.counts.items() if total]
        parts += [f"{len(self.failures)} failed"] * bool(self.failures)
        return f"{', '.join(parts)}; {clock(self.seconds)} spent" + f", {self.time_left}" * (self.state == "running")

    @property
    def time_left(self) -> str:
        """The estimate, in words."""
        return "time left not yet known" if self.seconds_left is None else f"about {clock(self.seconds_left)} left"

    def write(self, folder: Path) -> None:
        """Replace the folder's status.json."""
        write_versioned(folder / STATUS, asdict(self))


def describe_status(folder: Path) -> str:
    """What `mmac status` prints."""
    if not (folder / STUDY).is_file():
        raise MMACError(f"{folder} has no {STUDY}. Give a study's folder, such as runs/digits.")
    name = read_versioned(folder / STUDY)["study"]["name"]
    if not (folder / STATUS).is_file():  # an earlier release ran it
        return (
            f"{name}: {'running' if is_running(folder) else 'finished' if (folder / RESULTS).exists() else 'stopped'}"
        )
    status = Status(**{key: value for key, value in read_versioned(folder / STATUS).items() if key != "format"})
    if status.state == "running" and not is_running(folder):
        status.state, status.running = f"killed, {clock(time.time() - status.written)} ago", []
    lines = [f"{name}: {status.state}", status.line]
    for heading, entries in (
        ("Running:", status.running),
        (f"Failed (tracebacks in {folder / LOG}):", status.failures),
    ):
        lines += [heading, *(f"  {entry}" for entry in entries)] if entries else []
    if status.state not in ("running", "finished"):
        lines.append("Finished work is kept: run the same command to resume.")
    return "\n".join(lines)
