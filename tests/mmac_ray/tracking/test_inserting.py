"""A run that is inserted into a study's database is the one that MLflow's client would have written."""

import math
import re
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest
from mlflow import MlflowClient

from folders import runs
from mmac_ray.tracking.database import initialise, local_uri
from mmac_ray.tracking.inserting import Inserter
from mmac_ray.tracking.provenance import dataset_input
from mmac_ray.tracking.tracker import GROUP, PARENT, Tracker
from mmac_ray.tracking.writing import Delivery, Run, write_run

RUN = Run(
    'trial 0 · it\'s "β"; DROP TABLE runs',
    1.5,
    2.5,
    params={"pi": 0.9, "schedule": None},
    tags={"kind": "trial", "note": "?, ?"},
    metrics={"report/asr": 1 / 3, "seconds": 2, "undefined": None},
    curves={"loss": [1 / step for step in range(1, 2500)]},
    dataset=dataset_input("digits", "digest", None, "evaluation"),
)


def written(folder, run, inserts, alteration=""):
    """Every table's rows without their random ids, and whether the client had to create the run."""
    folder.mkdir()
    initialise(folder)
    client, created = MlflowClient(local_uri(folder)), []
    experiment = client.create_experiment("study", (folder / "artifacts").as_uri())
    with closing(sqlite3.connect(folder / "mlflow.db")) as database:
        database.executescript(alteration)
        inserter = Inserter(folder / "mlflow.db") if inserts else None
        write_run(client, Delivery(replace(RUN, curves={}), experiment, None, "first"), inserter)
        create = client.create_run
        client.create_run = lambda *arguments: created.append(1) or create(*arguments)
        run_id = write_run(client, Delivery(run, experiment, None, "1"), inserter)
        assert [file.path for file in client.list_artifacts(run_id)] == list(run.files)
        lines = (line for line in database.iterdump() if line.startswith("INSERT") and '"experiments"' not in line)
        return sorted(re.sub("[0-9a-f]{32}", "ID", line.replace(str(folder), "")) for line in lines), bool(created)


@pytest.mark.parametrize(
    ("changes", "alteration", "by_client"),
    [
        ({}, "", False),
        ({"status": "FAILED", "files": {"traceback.txt": b"text"}}, "", False),
        ({"curves": {"loss": [1, math.nan, math.inf]}}, "", True),
        ({"params": {"a key with spaces": 1}}, "", True),
        ({"params": {"long": "x" * 7000}}, "", True),
        ({}, "ALTER TABLE metrics ADD COLUMN of_a_later_version", True),
    ],
)
def test_the_tables_are_the_same_either_way(changes, alteration, by_client, tmp_path):
    run = replace(RUN, **changes)
    expected, _ = written(tmp_path / "client", run, False, alteration)
    assert written(tmp_path / "inserted", run, True, alteration) == (expected, by_client)


def test_a_tracker_groups_its_runs_and_one_that_is_invalid_fails_alone(tmp_path):
    keys, said = [f"run{number:03}" for number in range(GROUP + 9)], []
    unusual = {"run005": {"files": {"a.txt": b"a"}}, "run010": {"params": {"no*such*key": 1}}}
    tracker = Tracker(tmp_path, "study", "id", said.append)
    tracker.close()  # so that all are queued before the first is written
    tracker.submit(PARENT, None, lambda: Run("study", 0, 1))
    for key in [*keys[:3], *keys[2:]]:
        tracker.submit(key, "1", lambda key=key: replace(RUN, name=key, curves={}, **unusual.get(key, {})))
    assert (tracker.flush(), len(said)) == (1, 1)
    found = {run.info.run_id: run for run in runs(MlflowClient(tracker.uri))}
    assert len(found) == len(keys) + 1
    assert [found[tracker.run_ids[key]].info.run_name for key in keys] == keys
    assert [key for key in keys if "mmac.revision" not in found[tracker.run_ids[key]].data.tags] == ["run010"]
