"""Writing what a sweep found: results.parquet, and outcome.json for all that is not a row."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from mmac.files import replacing
from mmac_ray.folder import FORMAT, OUTCOME, RESULTS, write_versioned
from mmac_ray.jobs import Result
from mmac_ray.materials import Materials
from mmac_ray.records import run_key
from mmac_ray.search import Assessed
from mmac_ray.store import Store
from mmac_ray.sweep import Outcome
from mmac_ray.trials import Trial

TEXT, REAL, WHOLE, FLAG = pa.string(), pa.float64(), pa.int64(), pa.bool_()
COLUMNS = {
    **dict.fromkeys(("victim", "dataset", "model", "activation", "attack", "trigger", "mapping"), TEXT),
    **{"beta": REAL, "seed": WHOLE, "defense": TEXT, "trial": WHOLE, "split": TEXT},
    **dict.fromkeys(("acc", "asr", "pacc", "fpr", "auc", "seconds"), REAL),
    **dict.fromkeys(("attack_failed", "held_out", "in_grid", "is_default", "is_winner"), FLAG),
    **dict.fromkeys(("trial_status", "note", "node", "device", "run_id"), TEXT),
}


def write_results(
    folder: Path, materials: Materials, store: Store, outcome: Outcome, run_ids: Mapping[str, str]
) -> None:
    """Write both files."""
    schema = pa.schema(COLUMNS, metadata={"mmac.format": str(FORMAT)})
    with replacing(folder / RESULTS) as scratch:
        pq.write_table(pa.Table.from_pylist(list(_rows(materials, store, outcome, run_ids)), schema), scratch)
    search = materials.study.search
    write_versioned(
        folder / OUTCOME,
        {
            "images": {
                "train": len(materials.data.train.labels),
                "clean": len(materials.clean().labels),
                "search": len(materials.cut.search),
                "report": len(materials.cut.report),
            },
            "default": outcome.default and outcome.default.number,
            "winner": outcome.winner and outcome.winner.number,
            "trials": [
                {
                    **{
                        key: getattr(t, key) for key in ("number", "round", "params", "status", "objective", "acc_drop")
                    },
                    "within_limit": t.status == "complete" and t.value(search) == t.objective,
                }
                for t in outcome.trials
            ],
            "probes": [
                {"victim": p.victim.target.id, "trial": p.trial.number, "eligible": p.eligible} for p in outcome.probes
            ],
            "guards": {
                f.victim.target.id: {"repair": f.repaired.key, "final": f.result.key}
                for f in sorted(outcome.finals, key=lambda f: outcome.grid.index(f.victim.target.id))
                if f.repaired and f.trial is outcome.winner and not f.result.error
            },
            "failures": failures(outcome),
        },
    )


def failures(outcome: Outcome) -> list[str]:
    """A line for each piece of work that failed."""
    found = [(f"victim {v.target.name}", v.undefended.error) for v in outcome.victims.values()]
    found += [(f"trial {t.number}", t.reason) for t in outcome.trials]
    found += [(f"attacker's {p.victim.target.name}", p.repaired.error) for p in outcome.probes if p.repaired]
    found += [(f"{f.name} on {f.victim.target.name}", f.result.error) for f in outcome.finals]
    return sorted(f"{what}: {reason}" for what, reason in found if reason)


def _rows(materials: Materials, store: Store, outcome: Outcome, run_ids: Mapping[str, str]) -> Iterator[dict[str, Any]]:
    study = materials.study
    shown = ["none", *study.defenses]

    def rows(
        victim: Assessed, result: Result, split: str, key: str, trial: Trial | None = None, before: float = 0
    ) -> Iterator[dict[str, Any]]:
        spec, meta = victim.target.spec, result.meta
        for defense, metrics in meta.get("metrics", {}).items():
            if defense in shown:
                yield metrics | {
                    "victim": victim.target.id,
                    "dataset": study.dataset.name,
                    "model": spec.model.name,
                    "activation": spec.model.activation,
                    "attack": victim.target.attack,
                    "trigger": spec.attack.trigger,
                    "mapping": None if spec.attack.trigger == "none" else spec.attack.mapping,
                    "beta": spec.attack.adaptive_beta,
                    "seed": spec.seed,
                    "defense": defense,
                    "trial": trial and trial.number,
                    "split": split,
                    "seconds": meta["seconds"] + before,
                    "attack_failed": victim.attack_failed,
                    "held_out": spec.seed == study.held_out_seed,
                    "in_grid": victim.target.id in outcome.grid,
                    "is_default": trial is not None and trial is outcome.default,
                    "is_winner": trial is not None and trial is outcome.winner,
                    "trial_status": trial and trial.status,
                    "note": meta.get("note") or None,
                    "node": meta["place"]["node"],
                    "device": meta["place"]["device"],
                    "run_id": run_ids.get(key),
                }

    for key in dict.fromkeys([*outcome.grid, *sorted(outcome.victims)]):
        victim = outcome.victims[key]
        yield from rows(
            victim, victim.undefended, "search", run_key("victim", key), None, victim.target.trained.meta["seconds"]
        )
    for trial in outcome.trials:
        for key in sorted(trial.results, key=outcome.grid.index):
            result = Result(trial.results[key], store.require("results", trial.results[key]).meta)
            yield from rows(outcome.victims[key], result, "search", run_key("trial", trial=trial.number), trial)
    for (key, number), probe in {(p.victim.target.id, p.trial.number): p for p in outcome.probes}.items():
        if probe.repaired and key not in probe.trial.results:
            yield from rows(probe.victim, probe.repaired, "search", run_key("probe", key, number), probe.trial)
    for final in sorted(
        outcome.finals, key=lambda f: (outcome.grid.index(f.victim.target.id), f.name, f.trial and f.trial.number)
    ):
        key = run_key(final.name, final.victim.target.id, final.trial.number if final.trial else None)
        spent = final.repaired.meta["seconds"] if final.repaired else 0
        yield from rows(final.victim, final.result, "report", key, final.trial, spent)
