"""One run's content, and the calls that write it to MLflow."""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

from mlflow import MlflowClient
from mlflow.entities import DatasetInput, Metric, Param, RunTag

from mmac_ray.tracking.inserting import Inserter, NewRun
from mmac_ray.tracking.model import ModelEntry, delete_models, log_model, save_model
from mmac_ray.tracking.winners import mark_winners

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
    logged_models: list[ModelEntry] = field(default_factory=list)
    winners: list[str] | None = None  # for a study's own run at its end: the ids of the runs that won

    @property
    def has_artifacts(self) -> bool:
        """Whether it needs the artifact store as well as the database."""
        return bool(self.files or self.model or self.logged_models)


class Delivery(NamedTuple):
    """A run and where it goes. Without a `run_id` it is created."""

    run: Run
    experiment_id: str
    run_id: str | None
    revision: str | None


def write_run(client: MlflowClient, delivery: Delivery, inserter: Inserter | None = None) -> str:
    """Write a run, and last its revision. Returns its id. An `inserter` for the client's database is much faster."""
    run, experiment_id, run_id, revision = delivery
    if inserter and (inserted := _prepare(inserter, delivery)):
        inserter.insert([inserted])
        if run.has_artifacts:
            _log_artifacts(client, experiment_id, inserted.id, run)
            client.set_tag(inserted.id, REVISION, revision)
        return inserted.id
    tags, params, metrics = _entities(run)
    if run_id and run.logged_models:  # an earlier attempt was cut short
        delete_models(client, experiment_id, run_id)
    if run_id is None:  # tags cost far less when they come with the run
        run_id, tags = client.create_run(experiment_id, _stamp(run.started), tags, run.name).info.run_id, {}
    client.log_batch(run_id, metrics, list(starmap(Param, params.items())), list(starmap(RunTag, tags.items())))
    if run.dataset:
        client.log_inputs(run_id, [run.dataset])
    if run.status == "RUNNING":
        client.update_run(run_id, run.status)
    else:
        client.set_terminated(run_id, run.status, _stamp(run.ended))
    if run.winners is not None:
        mark_winners(client, client.get_run(run_id), run.winners)
    if run.has_artifacts:  # last, since that store can fail by itself
        _log_artifacts(client, experiment_id, run_id, run)
    if revision is not None:
        client.set_tag(run_id, REVISION, revision)
    return run_id


def insert_runs(inserter: Inserter, deliveries: Iterable[Delivery]) -> list[str]:
    """Write new runs in one transaction, up to the first that needs MLflow's client. Returns their ids."""
    runs = []
    for delivery in deliveries:
        if delivery.run.has_artifacts or not (prepared := _prepare(inserter, delivery)):
            break
        runs.append(prepared)
    inserter.insert(runs)
    return [run.id for run in runs]


def _prepare(inserter: Inserter, delivery: Delivery) -> NewRun | None:
    run, experiment_id, run_id, revision = delivery
    if run_id or not run.dataset or revision is None:
        return None
    tags, params, metrics = _entities(run)
    tags |= {} if run.has_artifacts else {REVISION: revision}
    info = (run.name, run.status, _stamp(run.started), _stamp(run.ended))
    return inserter.prepare(experiment_id, info, tags, params, metrics, run.dataset)


def _entities(run: Run) -> tuple[dict[str, str], dict[str, str], list[Metric]]:
    """A run's tags, parameters and metrics."""
    tags, params = ({name: str(value) for name, value in each.items()} for each in (run.tags, run.params))
    stamp = _stamp(run.ended)  # with a fixed time stamp, MLflow drops a metric that it is sent twice
    metrics = [Metric(name, value, stamp, 0) for name, value in run.metrics.items() if value is not None]
    metrics += [Metric(name, v, stamp, step) for name, curve in run.curves.items() for step, v in enumerate(curve, 1)]
    return tags, params, metrics


def _stamp(seconds: float) -> int:
    return int(seconds * 1000)


def _log_artifacts(client: MlflowClient, experiment_id: str, run_id: str, run: Run) -> None:
    with tempfile.TemporaryDirectory(prefix="mmac-run-") as scratch:
        for name, content in run.files.items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, name).write_bytes(content)
        if run.model:
            save_model(Path(scratch, "model"), *run.model)
        client.log_artifacts(run_id, scratch)
    for entry in run.logged_models:
        log_model(client, experiment_id, run_id, entry, _entities(run)[2], run.dataset)
