"""One run's content, and the calls that write it to MLflow."""

import tempfile
from dataclasses import dataclass, field
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

from mlflow import MlflowClient
from mlflow.entities import DatasetInput, Metric, Param, RunTag

from mmac_ray.tracking.inserting import Inserter
from mmac_ray.tracking.model import save_model

REVISION = "mmac.revision"


@dataclass
class Run:
    """The whole content of one run."""

    name: str
    started: float
    ended: float
    status: str = "FINISHED"
    params: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, float | None] = field(default_factory=dict)
    curves: dict[str, list[float]] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    model: tuple[dict[str, bytes], tuple[int, ...]] | None = None  # a guard's or victim's files, and input shape
    dataset: DatasetInput | None = None


class Delivery(NamedTuple):
    """A run and where it goes. Without a `run_id` it is created."""

    run: Run
    experiment_id: str
    run_id: str | None
    revision: str | None


def write_run(client: MlflowClient, delivery: Delivery, inserter: Inserter | None = None) -> str:
    """Write a run, and last its revision. Returns its id. An `inserter` for the client's database is much faster."""
    run, experiment_id, run_id, revision = delivery
    tags, params = ({name: str(value) for name, value in each.items()} for each in (run.tags, run.params))
    # With a fixed time stamp, MLflow drops a metric that it is sent twice.
    started, stamp = int(run.started * 1000), int(run.ended * 1000)
    metrics = [Metric(name, value, stamp, 0) for name, value in run.metrics.items() if value is not None]
    metrics += [Metric(name, v, stamp, step) for name, curve in run.curves.items() for step, v in enumerate(curve, 1)]
    has_artifacts, inserted = bool(run.files or run.model), None
    if inserter and run_id is None and run.dataset and revision is not None:
        whole = {} if has_artifacts else {REVISION: revision}
        info = (run.name, run.status, started, stamp)
        inserted = inserter.insert(experiment_id, info, tags | whole, params, metrics, run.dataset)
        if inserted and whole:
            return inserted
    if run_id is None:  # tags cost far less when they come with the run
        run_id, tags = inserted or client.create_run(experiment_id, started, tags, run.name).info.run_id, {}
    if not inserted:
        client.log_batch(run_id, metrics, list(starmap(Param, params.items())), list(starmap(RunTag, tags.items())))
        if run.dataset:
            client.log_inputs(run_id, [run.dataset])
    if has_artifacts:
        _log_artifacts(client, run_id, run)
    if run.status == "RUNNING":
        client.update_run(run_id, run.status)
    elif not inserted:
        client.set_terminated(run_id, run.status, stamp)
    if revision is not None:
        client.set_tag(run_id, REVISION, revision)
    return run_id


def _log_artifacts(client: MlflowClient, run_id: str, run: Run) -> None:
    with tempfile.TemporaryDirectory(prefix="mmac-run-") as scratch:
        for name, content in run.files.items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, name).write_bytes(content)
        if run.model:
            save_model(Path(scratch, "model"), *run.model)
        client.log_artifacts(run_id, scratch)
