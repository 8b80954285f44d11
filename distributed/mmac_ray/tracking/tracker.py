"""Delivering runs to MLflow: once each, from one thread, whenever the server is up."""

import logging
import os
import tempfile
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import DatasetInput, Metric, Param, RunTag

from mmac.core.errors import first_line
from mmac_ray.tracking.clerk import Clerk
from mmac_ray.tracking.database import ARTIFACTS, initialise, local_uri
from mmac_ray.tracking.model import save_model
from mmac_ray.tracking.provenance import source_tags
from mmac_ray.tracking.refusals import StudyRefusedError, is_passing, status_of, study_refusal

PARENT = "study"
RETRY_SECONDS = 5.0
TRIES = 3  # of a record that fails without a reason while the server answers
BACKLOG = 32  # runs in the queue, from which a clerk is worth its start

logging.getLogger("mlflow").setLevel(logging.CRITICAL)  # its errors reach the user through the tracker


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


class Tracker:
    """A queue of runs, each known by a key and built from the store only when its turn comes.

    A run's revision is the last thing written to it. One that lacks it was cut short, and is filled in
    again; one that has it is skipped. So the whole study can be submitted at every resume.

    An outage is waited out. A record that the server rejects is set aside, and the rest go on. If it refuses
    the whole study, nothing more is sent. Either way the store still has it all, for the next resume.
    """

    def __init__(self, folder: Path, experiment: str, study_id: str, say: Callable[[str], None]) -> None:
        self.folder, self.experiment, self.study_id, self.say = folder, experiment, study_id, say
        self.remote = os.environ.get("MLFLOW_TRACKING_URI")
        self.uri = self.remote or local_uri(folder)
        self.error: str | None = None
        self.run_ids: dict[str, str] = {}
        self._revisions: dict[str, str | None] = {}
        self._client: MlflowClient | None = None
        self._clerk: Clerk | None = None
        self._may_hire = not self.remote  # a server does its own work
        self._queue: deque[tuple[str, str | None, Callable[[], Run]]] = deque()
        self._rejected: set[str] = set()
        self._refused, self._tries = False, 0
        self._said: set[str] = set()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        # MLflow's own patience with a dead server is about four minutes a call.
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
        os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
        self._thread.start()

    def submit(self, key: str, revision: str | None, build: Callable[[], Run]) -> None:
        """Queue a run. Without a revision it is always written."""
        self._queue.append((key, revision, build))

    def flush(self) -> int:
        """Deliver all that is queued, as far as the server allows. Returns how many runs are left."""
        while self._queue and self._deliver_next():
            pass
        return len(self._rejected | {key for key, _, _ in self._queue})

    def close(self, discard: bool = False) -> None:
        """Finish the run in hand, and stop the thread. What is discarded goes out at the next resume."""
        self._closed.set()
        self._thread.join()
        self._dismiss()
        if discard:
            self._queue.clear()

    def _serve(self) -> None:
        while not self._closed.is_set():
            if not self._queue:
                self._closed.wait(0.05)
            elif not self._deliver_next():
                self._closed.wait(RETRY_SECONDS)

    def _deliver_next(self) -> bool:
        """Deliver the first run, or set it aside. False if neither can be done now."""
        with self._lock:
            if not self._queue or self._refused:
                return not self._refused
            key, revision, build = self._queue[0]
            try:
                client = self._client or self._connect()
            except Exception as error:  # no fault of the tracking store may stop the study
                self._refused = bool(refusal := study_refusal(error))
                return self._tell(refusal or f"MLflow is not taking records ({first_line(error)}).", "outage")
            try:
                if revision is None or self._revisions.get(key) != revision:
                    self._write(self._hired() or client, key, revision, build())
                self._rejected.discard(key)
            except Exception as error:
                if self._clerk:  # the fault may be the clerk's own, and is only told in this process
                    self._dismiss()
                    self._client = None
                    return True
                # Connecting again shows whether the fault is the record's, and what the server did take of it.
                self._client, self._tries = None, self._tries + 1
                if is_passing(error):
                    self._tries = 0
                    return self._tell(f"MLflow is not taking records ({first_line(error)}).", "outage")
                if self._tries < (2 if 400 <= status_of(error) < 500 else TRIES):
                    return True
                self._reject(key, error)
            self._tries = 0
            self._queue.popleft()
            if not self._rejected:
                self.error = None
            return True

    def _hired(self) -> Clerk | None:
        if self._may_hire and len(self._queue) >= BACKLOG:
            self._may_hire = False
            self._clerk = Clerk(self.uri)
        return self._clerk

    def _dismiss(self) -> None:
        if self._clerk:
            self._clerk.close()
        self._clerk, self._may_hire = None, False

    def _reject(self, key: str, error: Exception) -> None:
        if PARENT not in self.run_ids:
            self._refused = True
            self._tell(study_refusal(error) or f"MLflow rejects the study's own run ({first_line(error)}).", "study")
            return
        self._rejected.add(key)
        self._tell(
            f"MLflow rejects the record {key} ({first_line(error)}). The others are delivered. Raise the server's "
            "limits or grant the permission that it names.",
            f"status {status_of(error)}",
        )

    def _tell(self, message: str, kind: str) -> bool:
        """Say each kind of trouble once."""
        self.error, kind = message, "study" if self._refused else kind
        if kind not in self._said:
            self._said.add(kind)
            self.say(f"{message} Nothing is lost: the same command sends what is missing.")
        return False

    def _connect(self) -> MlflowClient:
        """Learn what the server already has, which may include a run whose creation was never confirmed."""
        if not self.remote:
            initialise(self.folder)
        client = MlflowClient(self.uri)
        if found := client.get_experiment_by_name(self.experiment):
            if found.lifecycle_stage == "deleted":
                raise StudyRefusedError(
                    f"The MLflow experiment '{self.experiment}' is deleted. Restore it with: MLFLOW_TRACKING_URI="
                    f"{'ADDRESS' if self.remote else self.uri} mlflow experiments restore -x {found.experiment_id}."
                )
            self._experiment_id = found.experiment_id
        else:
            location = None if self.remote else (self.folder.resolve() / ARTIFACTS).as_uri()
            tags = {"mlflow.experimentKind": "custom_model_development"}  # opens on runs, not on traces
            self._experiment_id = client.create_experiment(self.experiment, location, tags)
        token, runs = None, []
        while True:
            mine = f"tags.`mmac.study` = '{self.study_id}'"
            page = client.search_runs([self._experiment_id], mine, max_results=200, page_token=token)
            runs += [(run.data.tags["mmac.key"], run.info.run_id, run.data.tags.get("mmac.revision")) for run in page]
            if not (token := page.token):
                break
        parent = {key: run_id for key, run_id in self.run_ids.items() if key == PARENT}  # its children still name it
        self.run_ids = parent | {key: run_id for key, run_id, _ in runs}
        self._revisions = {key: revision for key, _, revision in runs}
        self._client = client
        return client

    def _write(self, client: MlflowClient | Clerk, key: str, revision: str | None, run: Run) -> None:
        if self._revisions.get(key):  # the work was done again, and MLflow can't take back a curve
            client.delete_run(self.run_ids[key])
            del self.run_ids[key], self._revisions[key]
        tags = {name: str(value) for name, value in run.tags.items()}
        if key not in self.run_ids:  # tags cost far less when they come with the run
            tags |= {"mmac.study": self.study_id, "mmac.key": key, **source_tags()}
            if key != PARENT:
                tags["mlflow.parentRunId"] = self.run_ids[PARENT]
            created = client.create_run(self._experiment_id, int(run.started * 1000), tags, run.name)
            self.run_ids[key], tags = created.info.run_id, {}
        run_id = self.run_ids[key]
        # With a fixed time stamp, MLflow drops a metric that it is sent twice.
        stamp = int(run.ended * 1000)
        metrics = [Metric(name, value, stamp, 0) for name, value in run.metrics.items() if value is not None]
        metrics += [
            Metric(name, v, stamp, step) for name, curve in run.curves.items() for step, v in enumerate(curve, 1)
        ]
        params = [Param(name, str(value)) for name, value in run.params.items()]
        client.log_batch(run_id, metrics, params, [RunTag(name, value) for name, value in tags.items()])
        if run.dataset:
            client.log_inputs(run_id, [run.dataset])
        if run.files or run.model:
            with tempfile.TemporaryDirectory(prefix="mmac-run-") as scratch:
                for name, content in run.files.items():
                    Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
                    Path(scratch, name).write_bytes(content)
                if run.model:
                    save_model(Path(scratch, "model"), *run.model)
                client.log_artifacts(run_id, scratch)
        if run.status == "RUNNING":
            client.update_run(run_id, run.status)
        else:
            client.set_terminated(run_id, run.status, stamp)
        if revision is not None:
            client.set_tag(run_id, "mmac.revision", revision)
            self._revisions[key] = revision
