"""outcome.json: all that a sweep found and that is not a row."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mmac_ray.storage.folder import OUTCOME, write_versioned
from mmac_ray.study.context import StudyContext
from mmac_ray.study.defense_specs import largest_clean_set, title
from mmac_ray.study.search import Search
from mmac_ray.tuning.outcome import Outcome, Tuning, failures


def write_summary(
    folder: Path,
    context: StudyContext,
    outcome: Outcome,
    origin: Mapping[str, str] | None,
    versions: Mapping[str, int] | None = None,
) -> None:
    """Write outcome.json. The first search also stands at its top level, and its winner's guards are listed.

    `origin` describes this run alone, so `versions` counts the results that each version of mmac computed.
    """
    searches = {tuning.spec.name: _search(tuning, context.study.search) for tuning in outcome.tunings}
    first: dict[str, Any] = next(iter(searches.values()), {"default": None, "winner": None, "trials": []})
    graded = dict.fromkeys(name for spec in context.specs for name in spec.graded)
    won = [f for f in outcome.finals if f.is_winner and f.tuning is outcome.tunings[0] and f.victim.id in outcome.grid]
    write_versioned(
        folder / OUTCOME,
        {
            "images": context.counts,
            "clean_reserve": context.study.history.clean_reserve or largest_clean_set(context.study, context.specs),
            "origin": origin,
            "versions": dict(sorted((versions or {}).items())),
            "titles": {"none": "Undefended"} | {name: title(name) for name in graded},
            **{key: first[key] for key in ("default", "winner", "trials")},
            "searches": searches,
            "options": {name: spec.options for spec in context.specs for name in spec.shown},
            "grids": [
                {"defenses": spec.grid_shown, "axes": grid.axes, "cells": {cell.id: cell.values for cell in grid.cells}}
                for spec in context.specs
                for grid in spec.grids
            ],
            "victims": {key: outcome.victims[key].spec.model_dump(mode="json") for key in sorted(outcome.victims)},
            "probes": [
                {"victim": p.victim.id, "trial": p.trial.number, "eligible": p.eligible} for p in outcome.probes
            ],
            "guards": {
                f.victim.id: {"repair": fitted.key, "final": f.result.key}
                for f in sorted(won, key=lambda f: outcome.grid.index(f.victim.id))
                if (fitted := f.fitted or f.result).has_guard and not f.result.error
            },
            "failures": failures(outcome),
        },
    )


def _search(tuning: Tuning, search: Search) -> dict[str, Any]:
    fields = ("number", "round", "params", "status", "objective", "acc_drop")
    return {
        "default": tuning.default and tuning.default.number,
        "winner": tuning.winner and tuning.winner.number,
        "space": tuning.spec.space,
        "trials": [
            {key: getattr(trial, key) for key in fields}
            | {"within_limit": trial.status == "complete" and not trial.excess(search)}
            | ({"goals": trial.goals(search)} if search.goals else {})
            for trial in tuning.trials
        ],
    }
