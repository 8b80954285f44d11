"""A sweep's outcome as the rows of results.parquet."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mmac.core.aliases import renamed_arguments
from mmac.defenses import DEFENSES
from mmac.defenses.base import Defense
from mmac_ray.execution.dispatcher import VictimRef
from mmac_ray.execution.jobs import Result
from mmac_ray.storage.results import CONFIG, write_rows
from mmac_ray.storage.store import Store
from mmac_ray.study.context import StudyContext
from mmac_ray.study.grid import CLEAN
from mmac_ray.tuning.outcome import Final, Outcome, run_key
from mmac_ray.tuning.summary import write_summary

UNRECORDED = "an earlier release"  # whose results do not say which code computed them


@renamed_arguments(materials="context")
def write_results(
    folder: Path,
    context: StudyContext,
    store: Store,
    outcome: Outcome,
    run_ids: Mapping[str, str],
    origin: Mapping[str, str] | None = None,
) -> None:
    """Write results.parquet and outcome.json. `origin` says which code, machine and command made them."""
    varied: dict[str, list[Any]] = defaultdict(list)
    points = [cell.values for spec in context.specs for cell in spec.cells]
    points += [trial.params for tuning in outcome.tunings if tuning.spec.trials > 1 for trial in tuning.trials]
    for name, value in (item for point in points for item in point.items()):
        varied[name].append(value)
    rows = _Rows(context, outcome, run_ids)
    write_rows(folder, rows.all(store), varied)
    write_summary(folder, context, outcome, origin, Counter(rows.versions.values()))


def _may_want_target(defense: str) -> bool:
    """Most classes never do, which spares building the options of each of their trials."""
    return DEFENSES.find(defense).wants_target is not Defense.wants_target


class _Rows:
    """Makes the rows, one piece of work at a time. Each piece is described as a `Final`, whatever its split."""

    def __init__(self, context: StudyContext, outcome: Outcome, run_ids: Mapping[str, str]) -> None:
        self.context, self.study, self.outcome, self.run_ids = context, context.study, outcome, run_ids
        keys = dict.fromkeys([*outcome.grid, *sorted(outcome.victims)])
        self.order = {key: index for index, key in enumerate(key for key in keys if key in outcome.victims)}
        self.victims = {key: self._victim(outcome.victims[key]) for key in self.order}
        self.versions: dict[str, str] = {}  # of the code that computed each result behind the rows, by its key
        self._wants_target: dict[object, bool] = {}

    def all(self, store: Store) -> Iterator[dict[str, Any]]:
        """The victims, the trials, the attacker's trials, and last the report split."""
        outcome = self.outcome
        for victim in map(outcome.victims.__getitem__, self.order):
            work = Final(victim, victim.undefended, fitted=victim.trained)
            yield from self._of(work, "search", run_key("victim", victim.id))
        for tuning in outcome.tunings:
            for trial in tuning.trials:
                for key in sorted(trial.results, key=self.order.__getitem__):
                    result = Result(trial.results[key], store.require("results", trial.results[key]).meta)
                    work = Final(outcome.victims[key], result, tuning.spec, tuning, trial)
                    yield from self._of(work, "search", tuning.key(trial))
        for probe in {probe.key: probe for probe in outcome.probes}.values():
            if probe.repaired and probe.tuning and probe.victim.id not in probe.trial.results:
                work = Final(probe.victim, probe.repaired, probe.tuning.spec, probe.tuning, probe.trial)
                yield from self._of(work, "search", probe.key)
        cells = {cell.id: index for spec in self.context.specs for index, cell in enumerate(spec.cells)}

        def place(f: Final) -> tuple[int, str, int, int]:
            return (
                self.order[f.victim.id],
                f.name,
                cells[f.cell.id] if f.cell else -1,
                f.trial.number if f.trial else -1,
            )

        for final in sorted(outcome.finals, key=place):
            yield from self._of(final, "report", final.key)

    def _victim(self, victim: VictimRef) -> dict[str, Any]:
        spec, attack, trained = victim.spec, victim.spec.attack, victim.trained.meta
        attacked = attack.trigger != "none"
        return {
            "victim": victim.id,
            "dataset": self.study.dataset.name,
            "model": spec.model.name,
            "activation": spec.model.activation,
            "attack": victim.attack,
            "trigger": attack.trigger,
            "mapping": attack.mapping if attacked else None,
            "beta": attack.adaptive_beta,
            "poison_rate": trained.get("poison_rate") if attacked and not attack.weights else attack.poison_rate,
            "strength": trained.get("strength", attack.strength) if attacked else None,
            "target": trained.get("target") if attack.has_target else None,
            "seed": spec.seed,
            "attack_failed": victim.attack_failed,
            "held_out": self.study.holds_out(spec),
            "in_grid": victim.id in self.outcome.grid,
        }

    def _of(self, work: Final, split: str, key: str) -> Iterator[dict[str, Any]]:
        """A row for each defense that one job graded, and that is to be shown."""
        meta, spec, tuning, trial, cell = work.result.meta, work.spec, work.tuning, work.trial, work.cell
        varied = cell.values if cell else trial.params if trial and spec and spec.trials > 1 else {}
        for result in (work.result, work.fitted if spec else None):  # without a defense, `fitted` is the training
            if result and not result.error:
                self.versions[result.key] = result.meta.get("code") or UNRECORDED
        for defense, metrics in meta.get("metrics", {}).items():
            if spec is None or defense in (spec.grid_shown if cell else spec.shown):
                detects = metrics["auc"] is not None
                yield {
                    **metrics,
                    **self.victims[work.victim.id],
                    **{CONFIG + name: value for name, value in varied.items()},
                    **(meta.get("scores", {}) if detects else {}),
                    "defense": defense,
                    "search": tuning and tuning.spec.name,
                    "trial": trial and trial.number,
                    "cell": cell and cell.id,
                    "split": split,
                    "seconds": meta["seconds"] + (work.fitted.meta["seconds"] if work.fitted else 0),
                    "is_default": tuning is not None and trial is tuning.default,
                    "is_winner": work.is_winner,
                    "trial_status": trial and trial.status,
                    "given_target": self._is_told(defense, work) and work.victim.spec.attack.has_target,
                    "note": " ".join(filter(None, (self._shortfall(work), meta.get("note")))) or None,
                    "signals": json.dumps(meta["signals"]) if meta.get("signals") and metrics["auc"] else None,
                    "node": meta["place"]["node"],
                    "device": meta["place"]["device"],
                    "run_id": self.run_ids.get(key),
                }

    def _is_told(self, defense: str, work: Final) -> bool:
        """Whether the defense asks for the target class."""
        key = (defense, work.name, work.trial and work.trial.number, work.cell and work.cell.id)
        if work.spec and key not in self._wants_target and _may_want_target(defense):
            self._wants_target[key] = DEFENSES.find(defense).stored(work.options).wants_target
        return self._wants_target.get(key, False)

    def _shortfall(self, work: Final) -> str | None:
        """A note, if the defense got fewer clean images than it asks for."""
        wanted = (work.cell.options if work.cell else work.spec.options if work.spec else {}).get(CLEAN)
        if not wanted or not (work.cell or wanted > (self.study.history.clean_reserve or wanted)):
            return None
        if (given := len(self.context.cut.clean(wanted))) >= wanted * self.context.data.classes:
            return None
        return f"Given the {given:,} clean images that were set aside, and not the {wanted:,} a class that it asks for."
