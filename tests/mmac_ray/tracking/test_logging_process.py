"""A backlog of runs goes to the study's own database through another process, which may be lost at any moment."""

import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
from mlflow import MlflowClient

from commands import wait_for
from folders import runs
from mmac_ray.tracking import database
from mmac_ray.tracking.tracker import BACKLOG, PARENT, Run, Tracker

KEYS = [f"run{number:02}" for number in range(BACKLOG + 8)]
KILLED_DRIVER = """
import os, signal, sys, threading
from mmac_ray.tracking.logging_process import LoggingProcess
from mmac_ray.tracking.writing import Delivery, Run
process = LoggingProcess(sys.argv[1])
print(process.pid.result(), flush=True)
threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGKILL)).start()  # while it is still importing MLflow
process.write(Delivery(Run("late", 0, 1), "0", None, None))
"""


def logging_processes():
    children = (child for child in psutil.Process().children() if not ended(child))
    return [child for child in children if "--multiprocessing-fork" in child.cmdline()]


def ended(process):
    return not process.is_running() or process.as_dict(["status"])["status"] == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize("fault", [None, "killed", "invalid"])
def test_a_backlog_arrives_whole_and_once_whatever_befalls_that_process(fault, tmp_path, monkeypatch):
    monkeypatch.setattr("mmac_ray.tracking.tracker.BUSY_SECONDS", 0)
    said, helped = [], {}

    def build(key):
        helped[key] = bool(found := logging_processes())
        if fault == "killed" and key == KEYS[20]:
            for process in found:
                process.kill()
        params = {"no*such*key" if fault == "invalid" and key == KEYS[20] else "key": key}
        return Run(key, 0, 1, params=params, curves={"loss": [3, 2]}, files={"a.txt": key.encode()})

    tracker = Tracker(tmp_path, "study", "id", said.append)
    tracker.submit(PARENT, None, lambda: Run("study", 0, 1))
    for key in KEYS:
        tracker.submit(key, "1", lambda key=key: build(key))
    left = tracker.flush()
    tracker.close()

    assert (helped[KEYS[19]], helped[KEYS[-1]], logging_processes()) == (True, fault is None, [])
    assert (left, len(said)) == ((1, 1) if fault == "invalid" else (0, 0))
    assert all("Invalid" in message for message in said)
    store = MlflowClient(tracker.uri)
    found = runs(store)
    assert sorted(run.data.tags["mmac.key"] for run in found) == [*KEYS, PARENT]
    whole = [run for run in found if "mmac.revision" in run.data.tags]
    assert len(whole) == len(KEYS) - left
    for run in whole:
        assert [point.value for point in store.get_metric_history(run.info.run_id, "loss")] == [3, 2]
        assert (tmp_path / database.ARTIFACTS / run.info.run_id / "artifacts/a.txt").read_text() == run.data.params[
            "key"
        ]


def test_a_killed_drivers_logging_process_ends_without_writing(tmp_path):
    database.initialise(tmp_path)
    uri = database.local_uri(tmp_path)
    driver = subprocess.run([sys.executable, "-c", KILLED_DRIVER, uri], capture_output=True, cwd=tmp_path, check=False)
    with suppress(psutil.NoSuchProcess):
        orphan = psutil.Process(int(driver.stdout))
        wait_for(lambda: ended(orphan))
    assert MlflowClient(uri).search_runs(["0"]) == []
