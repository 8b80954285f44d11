"""Adding finished runs to a study's own database, many in one transaction.

MLflow's client takes five calls and a dozen transactions for a run, which limits a search to about ten trials a
second. This writes the rows that the client would. Whatever is unusual is left to the client: a run that it might
refuse or shorten, a data set that is new, and tables with other columns than those below.
"""

import math
import re
import sqlite3
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mlflow.entities import DatasetInput, Metric

COLUMNS = {
    "runs": "run_uuid name user_id status start_time end_time artifact_uri experiment_id lifecycle_stage "
    "source_type source_name entry_point_name source_version deleted_time",
    "tags": "run_uuid key value",
    "params": "run_uuid key value",
    "metrics": "run_uuid key value timestamp step is_nan",
    "latest_metrics": "run_uuid key value timestamp step is_nan",
    "inputs": "input_uuid source_type source_id destination_type destination_id step",
    "input_tags": "input_uuid name value",
}
PLAIN_KEY = re.compile(r"(?=.{1,250}$)\w[\w.]*(/\w[\w.]*)*", re.ASCII)
LONGEST_VALUE = 5000
ROWS_A_STATEMENT = 2000  # SQLite limits a statement's variables


class NewRun(NamedTuple):
    """A run's id, and its rows for each table."""

    id: str
    rows: dict[str, list[tuple[Any, ...]]]


class Inserter:
    """A connection to one database. The caller sees to it that only one thread uses it at a time."""

    def __init__(self, path: Path) -> None:
        self.database = sqlite3.connect(path, timeout=30, check_same_thread=False)
        columns = "SELECT name FROM pragma_table_info(?)"
        self.knows_the_tables = all(
            {name for (name,) in self.database.execute(columns, (table,))} == set(names.split())
            for table, names in COLUMNS.items()
        )
        self._places: dict[tuple[str, str, str], tuple[str, str]] = {}

    def prepare(
        self,
        experiment_id: str,
        info: tuple[str, str, int, int],
        tags: Mapping[str, str],
        params: Mapping[str, str],
        metrics: Sequence[Metric],
        dataset: DatasetInput,
    ) -> NewRun | None:
        """A run to `insert`, or None if it is left to the client.

        Args:
            info: Its name, its status, and its start and end in milliseconds.
            metrics: Each key's points by rising step.
        """
        name, *rest = info
        tags, latest = {**tags, "mlflow.runName": name}, {metric.key: metric for metric in metrics}
        if not (
            self.knows_the_tables
            and all(map(PLAIN_KEY.fullmatch, (*tags, *params, *latest)))
            and max(map(len, (*tags.values(), *params.values()))) <= LONGEST_VALUE
            and all(math.isfinite(metric.value) for metric in metrics)
            and (place := self._place(experiment_id, dataset))
        ):
            return None
        (artifacts, dataset_id), run, link = place, uuid.uuid4().hex, uuid.uuid4().hex
        folder = f"{artifacts}/{run}/artifacts"
        rows: dict[str, list[tuple[Any, ...]]] = {
            "runs": [(run, name, "unknown", *rest, folder, experiment_id, "active", "UNKNOWN", "", "", "", None)],
            "tags": [(run, *tag) for tag in tags.items()],
            "params": [(run, *param) for param in params.items()],
            "metrics": [(run, m.key, float(m.value), m.timestamp, m.step, 0) for m in metrics],
            "latest_metrics": [(run, m.key, float(m.value), m.timestamp, m.step, 0) for m in latest.values()],
            "inputs": [(link, "DATASET", dataset_id, "RUN", run, 0)],
            "input_tags": [(link, tag.key, tag.value) for tag in dataset.tags],
        }
        return NewRun(run, rows)

    def insert(self, runs: Sequence[NewRun]) -> None:
        """Add all of these runs, or none."""
        with self.database:
            for table in COLUMNS:
                self._add(table, [row for run in runs for row in run.rows[table]])

    def _add(self, table: str, rows: Sequence[tuple[Any, ...]]) -> None:
        """Many rows in each statement, since `executemany` gives up the interpreter after every row."""
        names = COLUMNS[table].split()
        for start in range(0, len(rows), ROWS_A_STATEMENT):
            part = rows[start : start + ROWS_A_STATEMENT]
            marks = ", ".join([f"({', '.join('?' * len(names))})"] * len(part))
            statement = f"INSERT INTO {table} ({', '.join(names)}) VALUES {marks}"
            self.database.execute(statement, [value for row in part for value in row])

    def _place(self, experiment_id: str, given: DatasetInput) -> tuple[str, str] | None:
        """Where the experiment keeps artifacts, and the data set's id, once the client has logged that data set."""
        if (key := (experiment_id, given.dataset.name, given.dataset.digest)) not in self._places:
            query = (
                "SELECT artifact_location, dataset_uuid FROM experiments JOIN datasets USING (experiment_id) "
                "WHERE experiment_id = ? AND datasets.name = ? AND digest = ?"
            )
            for found in self.database.execute(query, key).fetchall():
                self._places[key] = found
        return self._places.get(key)
