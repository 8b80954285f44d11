"""Grading the guards that finished studies saved, with no new fit."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.keep import RESULTS, write
from mmac.cli.errors import friendly
from mmac.core.errors import MMACError
from mmac.core.hardware import pick_device
from mmac.graph import pt2
from mmac.graph.network import Network
from mmac.guard.guard import Guard
from mmac.guard.record import BOUNDS, MODEL, RECORD, Record
from mmac_ray.report.findings import Findings
from mmac_ray.tracking.provenance import origin

Row = dict[str, Any]


def saved_guards(findings: Findings) -> Iterator[tuple[Row, Guard]]:
    """Each guard, with the columns that describe its victim."""
    store, victims = findings.store, findings.reported().drop_duplicates("victim").set_index("victim", drop=False)
    by_weights = {store.require("victims", victim).meta["fingerprint"]: victim for victim in victims.index}
    for path in sorted(store.path("results", "any").parent.glob("*.zip")):
        saved = store.require("results", path.stem).blobs
        if RECORD not in saved or (record := Record.stored(saved[RECORD])).config.method != "guard":
            continue
        victim = by_weights[record.fingerprint]
        network = Network(pt2.loads(store.require("victims", victim).blobs[MODEL], victim), pick_device())
        about = victims.loc[victim, ["victim", "attack", "trigger", "seed", "attack_failed"]].to_dict()
        yield about, Guard.of(network, record, saved[BOUNDS])


def keep_graded(
    name: str, graded: Callable[[Findings], Iterator[Row]], folders: list[Path], into: Path = RESULTS
) -> None:
    """Write each study's rows to a file in results/NAME, for the command benchmarks.NAME.

    The file's commit and machine are those that did the grading. Those that fitted the guards are under `fitted`.
    """
    with friendly():
        for findings in map(Findings, folders):
            study = findings.study
            if "guard" not in study.defenses or "guard" in findings.searches:
                raise MMACError(f"{findings.folder} needs one guard for each victim. Run it with the guard, untuned.")
            about = origin() | {key: findings.outcome[key] for key in ("images", "titles")}
            about["command"] = f"python -m benchmarks.{name} runs/{study.name}"
            about["fitted"] = {key: findings.outcome["origin"][key] for key in ("commit", "version", "machine")}
            write(path := into / name / f"{study.name}.json", study, about, pd.DataFrame(graded(findings)))
            print(path)
