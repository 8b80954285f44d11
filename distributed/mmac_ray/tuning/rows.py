"""A sweep's outcome as the rows of results.parquet, and the rest as outcome.json."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mmac.defenses import DEFENSES
from mmac_ray.execution.dispatcher import VictimRef
from mmac_ray.execution.jobs import Result
from mmac_ray.storage.folder import OUTCOME, write_versioned
from mmac_ray.storage.results import write_rows
from mmac_ray.storage.store import Store
from mmac_ray.study.contenders import Contender, title
from mmac_ray.study.materials import Materials
from mmac_ray.study.schema import Search
from mmac_ray.tuning.outcome import Outcome, Tuning, failures, run_key
from mmac_ray.tuning.trials import Trial


def write_results(
    folder: Path,
    materials: Materials,
    store: Store,
    outcome: Outcome,
    run_ids: Mapping[str, str],
    origin: Mapping[str, str] | None = None,
) -> None:
    """Write both files. `origin` says which code, machine and command ended the study."""
    write_rows(folder, _rows(materials, store, outcome, run_ids))
    searches = {tuning.contender.name: _search(tuning, materials.study.search) for tuning in outcome.tunings}
    first: dict[str, Any] = next(iter(searches.values()), {"default": None, "winner": None, "trials": []})
    graded = dict.fromkeys(name for contender in materials.contenders for name in contender.graded)
    write_versioned(
        folder / OUTCOME,
        {
            "images": materials.counts,
            "origin": origin,
            "titles": {"none": "Undefended"} | {name: title(name) for name in graded},
            **{key: first[key] for key in ("default", "winner", "trials")},
            "searches": searches,
            "probes": [
                {"victim": p.victim.id, "trial": p.trial.number, "eligible": p.eligible} for p in outcome.probes
            ],
            "guards": {
                f.victim.id: {"repair": fitted.key, "final": f.result.key}
                for f in sorted(outcome.finals, key=lambda f: outcome.grid.index(f.victim.id))
                if (fitted := f.fitted or f.result).has_guard and not f.result.error
                if f.contender and f.contender.leads and f.is_winner
            },
            "failures": failures(outcome),
        },
    )


def _search(tuning: Tuning, search: Search) -> dict[str, Any]:
    fields = ("number", "round", "params", "status", "objective", "acc_drop")
    return {
        "default": tuning.default and tuning.default.number,
        "winner": tuning.winner and tuning.winner.number,
        "space": tuning.contender.space,
        "trials": [
            {key: getattr(trial, key) for key in fields}
            | {"within_limit": trial.status == "complete" and trial.value(search) == trial.objective}
            for trial in tuning.trials
        ],
    }


def _rows(materials: Materials, store: Store, outcome: Outcome, run_ids: Mapping[str, str]) -> Iterator[dict[str, Any]]:
    study, known = materials.study, dict[object, bool]()

    def wants_target(defense: str, contender: Contender, trial: Trial | None) -> bool:
        if (key := (defense, contender.name, trial and trial.number)) not in known:
            known[key] = DEFENSES.find(defense)(**contender.configured(trial.params if trial else {})).wants_target
        return known[key]

    def rows(
        victim: VictimRef,
        result: Result,
        split: str,
        key: str,
        contender: Contender | None = None,
        tuning: Tuning | None = None,
        trial: Trial | None = None,
        before: float = 0,
    ) -> Iterator[dict[str, Any]]:
        spec, meta = victim.spec, result.meta
        for defense, metrics in meta.get("metrics", {}).items():
            if contender is None or defense in contender.shown:
                told = contender is not None and wants_target(defense, contender, trial)
                yield metrics | {
                    "victim": victim.id,
                    "dataset": study.dataset.name,
                    "model": spec.model.name,
                    "activation": spec.model.activation,
                    "attack": victim.attack,
                    "trigger": spec.attack.trigger,
                    "mapping": None if spec.attack.trigger == "none" else spec.attack.mapping,
                    "beta": spec.attack.adaptive_beta,
                    "seed": spec.seed,
                    "defense": defense,
                    "search": tuning and tuning.contender.name,
                    "trial": trial and trial.number,
                    "split": split,
                    "seconds": meta["seconds"] + before,
                    "attack_failed": victim.attack_failed,
                    "held_out": study.holds_out(spec),
                    "in_grid": victim.id in outcome.grid,
                    "is_default": tuning is not None and trial is tuning.default,
                    "is_winner": tuning is not None and trial is tuning.winner,
                    "trial_status": trial and trial.status,
                    "given_target": told and spec.attack.has_target,
                    "note": meta.get("note") or None,
                    "signals": json.dumps(meta["signals"]) if meta.get("signals") and metrics["auc"] else None,
                    "node": meta["place"]["node"],
                    "device": meta["place"]["device"],
                    "run_id": run_ids.get(key),
                }

    for key in dict.fromkeys([*outcome.grid, *sorted(outcome.victims)]):
        victim = outcome.victims[key]
        yield from rows(
            victim, victim.undefended, "search", run_key("victim", key), before=victim.trained.meta["seconds"]
        )
    for tuning in outcome.tunings:
        for trial in tuning.trials:
            for key in sorted(trial.results, key=outcome.grid.index):
                result = Result(trial.results[key], store.require("results", trial.results[key]).meta)
                yield from rows(
                    outcome.victims[key], result, "search", tuning.key(trial), tuning.contender, tuning, trial
                )
    for probe in {probe.key: probe for probe in outcome.probes}.values():
        if probe.repaired and probe.victim.id not in probe.trial.results:
            lead = outcome.tunings[0]
            yield from rows(probe.victim, probe.repaired, "search", probe.key, lead.contender, lead, probe.trial)
    for f in sorted(
        outcome.finals, key=lambda f: (outcome.grid.index(f.victim.id), f.name, f.trial and f.trial.number)
    ):
        spent = f.fitted.meta["seconds"] if f.fitted else 0
        yield from rows(f.victim, f.result, "report", f.key, f.contender, f.tuning, f.trial, spent)
