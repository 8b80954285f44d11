"""What a running study shows: a line for each result, its counts and time left, and bars where there is a terminal."""

from __future__ import annotations

import time
import traceback
from collections import Counter
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TextIO

from rich import progress as bars
from rich.console import Console

from mmac.core.aliases import renamed_arguments
from mmac_ray.cli.workload import FINALS, TRIALS, VICTIMS, Workload
from mmac_ray.storage.status import Status
from mmac_ray.study.defense_specs import title
from mmac_ray.study.fields import clock

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence
    from pathlib import Path

    from mmac_ray.execution.dispatcher import VictimRef
    from mmac_ray.execution.jobs import Result
    from mmac_ray.execution.pool import Pool
    from mmac_ray.study.context import StudyContext
    from mmac_ray.tuning.outcome import Final, Probe, Tuning
    from mmac_ray.tuning.trials import Trial

LINE_SECONDS = 30  # between lines with the counts, in the log and where there are no bars


def settings(params: dict[str, Any]) -> str:
    """A configuration on one line."""
    return " ".join(f"{name}={value}" for name, value in params.items())


def _figures(result: Result, defense: str) -> str:
    if result.error:
        return f"FAILED: {result.error}"
    figures = {name.upper(): result.metric(defense, name) for name in ("acc", "asr", "scan_score")}
    return (
        "  ".join(f"{name} {value:.1f}" for name, value in figures.items() if value is not None) or result.meta["note"]
    )


class Progress:
    """Also counts the jobs that really ran, as against those found in the store."""

    @renamed_arguments(materials="context")
    def __init__(self, console: Console, context: StudyContext) -> None:
        self.console, self.search, self.workload = console, context.study.search, Workload(context)
        self.failures: list[str] = []
        self._began = self._last_line = time.monotonic()
        self._log: TextIO | None = None
        self.counts: Counter[str] = Counter()
        self.display = bars.Progress(
            bars.SpinnerColumn(),
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TextColumn("{task.fields[times]}"),
            console=console,
            transient=True,
            disable=not console.is_terminal,
            refresh_per_second=4,
        )
        self._bars = {
            kind: self.display.add_task(kind, total=total, visible=total > 0, times="")
            for kind, (_, total) in self.workload.counts().items()
        }
        self._training: dict[str, bars.TaskID] = {}
        self._training_since: dict[str, float] = {}  # of the victims that are counted when their training ends

    @contextmanager
    def logging_to(self, path: Path) -> Iterator[None]:
        """Within the block, also append each line to a file, with its time."""
        self._log = path.open("a", encoding="utf-8", buffering=1)
        try:
            yield
        finally:
            log, self._log = self._log, None
            with suppress(OSError):
                log.close()

    def say(self, text: str) -> None:
        """Print a line above the bars."""
        self.console.print(text, markup=False, highlight=False, soft_wrap=True)
        self._note(text)

    def _note(self, text: str) -> None:
        if log := self._log:
            with suppress(OSError):  # a full disk is reported where results are stored
                log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {text.rstrip()}\n")

    def update(self, folder: Path, pool: Pool) -> str | None:
        """Write status.json and move the bars. Now and then, give the counts a line, which is returned."""
        jobs = pool.running.jobs
        status = Status(
            "running",
            self.workload.counts(),
            time.monotonic() - self._began,
            self.workload.seconds_left(max(len(jobs), 1), self.search.time_budget),
            [f"{job.label}, for {clock(job.seconds)}" + " (slow)" * job.is_slow for job in jobs],
            self.failures,
        )
        status.write(folder)
        for kind, (done, total) in status.counts.items():
            times = f"{clock(status.seconds)} spent, {status.time_left}" if kind == FINALS else ""
            self.display.update(self._bars[kind], completed=done, total=total, times=times)
        if time.monotonic() - self._last_line < LINE_SECONDS:
            return None
        self._last_line = time.monotonic()
        (self._note if self.console.is_terminal else self.say)(line := f"Progress: {status.line}")
        return line

    def end(self, folder: Path, state: str, error: BaseException | None = None) -> None:
        """Record how the run ended."""
        counts = self.workload.counts(ended=state == "finished")
        status = Status(state, counts, time.monotonic() - self._began, failures=self.failures)
        if error:
            status.failures.append(f"the driver: {error}")
            self._note("".join(traceback.format_exception(error)))
        self._note(f"The study has {state}: {status.line}")
        with suppress(OSError):
            status.write(folder)

    def failed(self, name: str, meta: dict[str, Any]) -> None:
        """Keep a failed job for the status, and its traceback in the log."""
        self.failures.append(f"{name}: {meta['error']}")
        self._note(f"FAILED: {self.failures[-1]}\n{meta.get('traceback', '')}")

    def did(self, job: str) -> None:
        """Count a job that a worker ran."""
        self.counts[job] += 1

    @property
    def work_done(self) -> str:
        """What this run's workers did, in words."""
        trained, repairs, baselines, cells, reused = (
            self.counts[kind] for kind in ("trained", "repair", "baseline", "cell", "reused")
        )
        text = f"This run trained {trained} victims, and ran {repairs} repairs and {baselines} baselines."
        text += f" Its grids took {cells} more." * bool(cells)
        return text + f" It took {reused} results from other studies." * bool(reused)

    def training(self, name: str, epochs: int | None) -> None:
        """Show how many epochs a victim has had; None when it is done.

        It counts as done from then on, since it may not be graded until every other victim has been trained.
        """
        if epochs is not None:
            self._training_since.setdefault(name, time.monotonic())
        elif name in self._training_since:
            self.workload.add(VICTIMS, "", time.monotonic() - self._training_since[name])
        if name not in self._training:
            self._training[name] = self.display.add_task(f"  epochs of {name}", total=None, times="")
        self.display.update(self._training[name], completed=epochs, visible=epochs is not None)

    def victim(self, victim: VictimRef) -> None:
        """A victim is ready."""
        if self._training_since.pop(victim.name, None) is None:
            self.workload.add(VICTIMS, "", victim.trained.meta["seconds"])
        failed = "  (attack failed; left out of the objective)" * victim.attack_failed
        self.say(f"victim {victim.name}: {_figures(victim.undefended, 'none')}{failed}")

    def trial(self, tuning: Tuning, trial: Trial, results: Sequence[tuple[VictimRef, Result]], first: bool) -> None:
        """A trial has ended."""
        self.workload.add(TRIALS, tuning.spec.name, sum(result.meta["seconds"] for _, result in results))
        text = {"stopped": "stopped early", "failed": f"FAILED on {trial.reason}"}.get(trial.status)
        if text is None:
            limit = " (over the limit)" * bool(trial.excess(self.search))
            text = f"objective {trial.objective:.1f}, ACC drop {trial.acc_drop:z.1f}{limit}"
        self.say(f"{tuning.name(trial)}: {text}")
        self._note(f"  its options: {settings(trial.params)}")

    def probe(self, probe: Probe) -> None:
        """The attacker has tried a β."""
        if probe.repaired is not None:
            text = _figures(probe.repaired, probe.attacked[-1]) + "  (not eligible)" * (not probe.eligible)
            self.say(f"attacker {probe.victim.name} against {title(probe.attacked[-1])}: {text}")

    def final(self, final: Final) -> None:
        """An evaluation on the report split has ended. Those that no trial has foretold get a line."""
        own = final.fitted if final.fitted and final.trial and final.victim.id not in final.trial.results else None
        self.workload.add(FINALS, final.name, sum(each.meta["seconds"] for each in (own, final.result) if each))
        name = final.tuning.name(final.trial) if final.tuning and final.trial else final.title
        if final.result.error or (final.spec and not final.trial):
            self.say(f"{name} on {final.victim.name}: {_figures(final.result, final.name)}")
