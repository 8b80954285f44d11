"""What a finished study found: results.parquet, and outcome.json for all that is not a row."""

import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from mmac.core.errors import MMACError, first_line
from mmac.core.files import replacing
from mmac_ray.storage.folder import FORMAT, OUTCOME, RESULTS, read_versioned
from mmac_ray.storage.store import check_format
from mmac_ray.study.schema import Study

TEXT, REAL, WHOLE, FLAG = pa.string(), pa.float64(), pa.int64(), pa.bool_()
COLUMNS = {
    **dict.fromkeys(("victim", "dataset", "model", "activation", "attack", "trigger", "mapping"), TEXT),
    **{"beta": REAL, "seed": WHOLE, "defense": TEXT, "trial": WHOLE, "split": TEXT},
    **dict.fromkeys(("acc", "asr", "pacc", "fpr", "auc", "seconds"), REAL),
    **dict.fromkeys(("attack_failed", "held_out", "in_grid", "is_default", "is_winner"), FLAG),
    **dict.fromkeys(("trial_status", "note", "node", "device", "run_id"), TEXT),
    **{"tpr": REAL, "scan_score": REAL, "named_target": REAL, "search": TEXT, "given_target": FLAG},
    **{"signals": TEXT, "poison_rate": REAL, "strength": REAL, "target": WHOLE, "cell": TEXT},
    **{"clean_score": REAL, "triggered_score": REAL, "changed": REAL, "class_loss": REAL},
}
MEANINGS = {
    "victim dataset model activation attack trigger mapping poison_rate strength target beta seed": "the victim",
    "defense split": "none or a defense's name; search or report",
    "search trial": "the defense whose figures ranked the trial, and its number there; null where no trial applies",
    "cell": "the id of a grid's cell. A column config/NAME has each option that a grid or a search varies",
    "acc asr pacc fpr tpr auc": "percent, and AUC from 0 to 1. For a scan, tpr is 100 for a hit, fpr for a false alarm",
    "changed class_loss": "percent of clean answers changed or rejected; most points of recall that one class loses",
    "clean_score triggered_score": "the median of a detector's statistic on clean and on triggered images",
    "scan_score named_target": "a model scan's score; 100 if it named the target class",
    "signals": "for the guard, JSON with what each signal adds",
    "given_target": "whether the defense was told the target class",
    "seconds": "of the defense with its evaluation; for none on the search split, of the training",
    "attack_failed held_out": "held_out is true for the last of several seeds, and for held-out triggers",
    "in_grid": "false for an attacker's trial that did not join the grid",
    "is_default is_winner trial_status": "the status is complete, stopped or failed",
    "note node device run_id": "caveats; where it ran; its MLflow run",
}
SCHEMA = pa.schema(COLUMNS, metadata={"mmac.format": str(FORMAT)})
CONFIG = "config/"  # before the name of each option that a grid or a search varies
ROW_GROUP = 2000  # rows that are in memory at once

# Format 1 stored no titles. These are the defenses that it could hold.
FIRST_TITLES = {
    "none": "Undefended",
    "mmac": "MMAC",
    "mmdf": "MMDF",
    "mmbm": "MMBM",
    "neural_cleanse": "Neural Cleanse",
    "nad": "NAD",
    "fine_pruning": "Fine-Pruning",
    "ibau": "I-BAU",
}


def write_rows(folder: Path, rows: Iterable[dict[str, Any]], varied: Mapping[str, Sequence[Any]] | None = None) -> None:
    """Write results.parquet. `varied` has the values of each option that gets a column."""
    types = {CONFIG + name: _type(values) for name, values in (varied or {}).items()}
    schema, rest = pa.schema(COLUMNS | types, metadata=SCHEMA.metadata), iter(rows)
    as_text = [name for name, kind in types.items() if kind == TEXT]
    with replacing(folder / RESULTS) as scratch, pq.ParquetWriter(scratch, schema) as writer:
        while group := list(islice(rest, ROW_GROUP)):
            for row in group:
                row |= {name: json.dumps(row[name]) for name in as_text if not isinstance(row.get(name), str | None)}
            writer.write_table(pa.Table.from_pylist(group, schema))


def _type(values: Sequence[Any]) -> pa.DataType:
    """The narrowest type for an option's values. Lists, and mixtures of kinds, are kept as JSON."""
    kinds = {type(value) for value in values if value is not None}
    return FLAG if kinds == {bool} else WHOLE if kinds == {int} else REAL if kinds <= {int, float} else TEXT


def read_rows(folder: Path, study: Study) -> pd.DataFrame:
    """Read results.parquet, of any format so far, with today's columns."""
    path = folder / RESULTS
    try:
        table = pq.read_table(path)
    except (OSError, ValueError) as error:
        raise MMACError(f"{path} can't be read ({first_line(error)}). Run the sweep again.") from None
    version = int((table.schema.metadata or {}).get(b"mmac.format", 1))
    check_format(version, FORMAT, path)
    if version < FORMAT:
        rows = table.to_pylist()
        for row in rows if version == 1 else ():
            row["search"] = None if row["trial"] is None else study.search.objective
            row["given_target"] = row["note"] == "given the target class"
        table = pa.Table.from_pylist(rows, SCHEMA)
    return table.to_pandas()


def read_outcome(folder: Path, study: Study) -> dict[str, Any]:
    """Read outcome.json, of any format so far, with today's keys."""
    outcome = read_versioned(folder / OUTCOME)
    if outcome["format"] == 1:
        search = {key: outcome[key] for key in ("default", "winner", "trials")} | {"space": study.search.space}
        outcome |= {"titles": FIRST_TITLES, "searches": {study.search.objective: search} if search["trials"] else {}}
    return {"grids": [], "options": {}, "victims": {}, "versions": {}} | outcome
