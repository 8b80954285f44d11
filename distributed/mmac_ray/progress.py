"""What the terminal shows while a study runs: a line for each result, and bars where there is a terminal."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

from rich import progress as bars
from rich.console import Console

if TYPE_CHECKING:
    from mmac_ray.jobs import Result
    from mmac_ray.study import Search, Study
    from mmac_ray.trials import Trial


def settings(params: dict[str, Any]) -> str:
    """A configuration on one line."""
    return " ".join(f"{name}={value}" for name, value in params.items())


def _figures(metrics: dict[str, Any]) -> str:
    return "  ".join(f"{name.upper()} {metrics[name]:.1f}" for name in ("acc", "asr") if metrics[name] is not None)


class Progress:
    """Also counts the jobs that really ran, as against those found in the store."""

    def __init__(self, console: Console, study: Study) -> None:
        self.console = console
        self.counts: Counter[str] = Counter()
        self.display = bars.Progress(
            bars.SpinnerColumn(),
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeElapsedColumn(),
            console=console,
            transient=True,
            disable=not console.is_terminal,
            refresh_per_second=4,
        )
        rounds, probes = (study.attacker.rounds, study.attacker.trials) if study.attacker else (0, 0)
        self._victims = self.display.add_task("victims", total=len(study.victims()) + rounds * probes)
        self._trials = self.display.add_task("trials", total=study.search.trials * (rounds + 1), visible=study.searches)
        self._finals = self.display.add_task("final evaluations", total=None)
        self._training: dict[str, bars.TaskID] = {}

    def say(self, text: str) -> None:
        """Print a line above the bars."""
        self.console.print(text, markup=False, highlight=False, soft_wrap=True)

    def did(self, job: str) -> None:
        """Count a job that a worker ran."""
        self.counts[job] += 1

    def training(self, name: str, epochs: int | None) -> None:
        """Show how many epochs a victim has had; None when it is done."""
        if name not in self._training:
            self._training[name] = self.display.add_task(f"  epochs of {name}", total=None)
        self.display.update(self._training[name], completed=epochs, visible=epochs is not None)

    def victim(self, name: str, result: Result, attack_failed: bool) -> None:
        """A victim is ready."""
        self.display.advance(self._victims)
        text = f"FAILED: {result.error}" if result.error else _figures(result.meta["metrics"]["none"])
        self.say(f"victim {name}: {text}{'  (attack failed; left out of the objective)' * attack_failed}")

    def trial(self, trial: Trial, search: Search) -> None:
        """A trial has ended."""
        self.display.advance(self._trials)
        text = {"stopped": "stopped early", "failed": f"FAILED on {trial.reason}"}.get(trial.status)
        if text is None:
            limit = " (over the limit)" * (trial.value(search) != trial.objective)
            text = f"objective {trial.objective:.1f}, ACC drop {trial.acc_drop:z.1f}{limit}"
        self.say(f"trial {trial.number}: {text}  [{settings(trial.params)}]")

    def probe(self, name: str, repaired: Result | None, eligible: bool) -> None:
        """The attacker has tried a β."""
        if repaired is not None:
            text = f"FAILED: {repaired.error}" if repaired.error else _figures(repaired.meta["metrics"]["mmdf"])
            self.say(f"attacker {name} against MMDF: {text}{'  (not eligible)' * (not eligible)}")

    def final(self, name: str, result: Result) -> None:
        """An evaluation on the report split has ended."""
        self.display.advance(self._finals)
        if result.error:
            self.say(f"{name}: FAILED: {result.error}")
        elif not result.meta["metrics"].keys() & {"none", "mmdf"}:
            self.say(f"{name}: {_figures(*result.meta['metrics'].values())}")
