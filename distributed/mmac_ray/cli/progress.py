"""What the terminal shows while a study runs: a line for each result, and bars where there is a terminal."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

from rich import progress as bars
from rich.console import Console

from mmac_ray.study.contenders import title

if TYPE_CHECKING:
    from collections.abc import Sequence

    from mmac_ray.execution.dispatcher import VictimRef
    from mmac_ray.execution.jobs import Result
    from mmac_ray.study.materials import Materials
    from mmac_ray.tuning.outcome import Final, Probe, Tuning
    from mmac_ray.tuning.trials import Trial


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

    def __init__(self, console: Console, materials: Materials) -> None:
        study = materials.study
        self.console, self.search = console, study.search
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
        trials = sum(each.trials * (1 + rounds * each.leads) for each in materials.contenders)
        self._trials = self.display.add_task("trials", total=trials, visible=study.searches)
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

    def victim(self, victim: VictimRef) -> None:
        """A victim is ready."""
        self.display.advance(self._victims)
        failed = "  (attack failed; left out of the objective)" * victim.attack_failed
        self.say(f"victim {victim.name}: {_figures(victim.undefended, 'none')}{failed}")

    def trial(self, tuning: Tuning, trial: Trial, results: Sequence[tuple[VictimRef, Result]], first: bool) -> None:
        """A trial has ended."""
        self.display.advance(self._trials)
        text = {"stopped": "stopped early", "failed": f"FAILED on {trial.reason}"}.get(trial.status)
        if text is None:
            limit = " (over the limit)" * (trial.value(self.search) != trial.objective)
            text = f"objective {trial.objective:.1f}, ACC drop {trial.acc_drop:z.1f}{limit}"
        self.say(f"{tuning.name(trial)}: {text}  [{settings(trial.params)}]")

    def probe(self, probe: Probe) -> None:
        """The attacker has tried a β."""
        if probe.repaired is not None:
            text = _figures(probe.repaired, probe.attacked[-1]) + "  (not eligible)" * (not probe.eligible)
            self.say(f"attacker {probe.victim.name} against {title(probe.attacked[-1])}: {text}")

    def final(self, final: Final) -> None:
        """An evaluation on the report split has ended. Those that no trial has foretold get a line."""
        self.display.advance(self._finals)
        name = final.tuning.name(final.trial) if final.tuning and final.trial else final.name
        if final.result.error or (final.contender and not final.trial):
            self.say(f"{name} on {final.victim.name}: {_figures(final.result, final.name)}")
