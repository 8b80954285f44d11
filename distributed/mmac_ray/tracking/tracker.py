"""Delivering runs to MLflow: once each, from one thread, whenever the server is up."""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from mlflow import MlflowClient

from mmac.core.errors import first_line
from mmac_ray.storage.folder import DATABASE
from mmac_ray.tracking.database import ARTIFACTS, initialise, local_uri
from mmac_ray.tracking.inserting import Inserter
from mmac_ray.tracking.logging_process import LoggingProcess
from mmac_ray.tracking.model import delete_models
from mmac_ray.tracking.provenance import source_tags
from mmac_ray.tracking.refusals import StudyRefusedError, is_passing, rejection, status_of, study_refusal
from mmac_ray.tracking.writing import REVISION, Delivery, Run, insert_runs, write_run

PARENT = "study"
RETRY_SECONDS = 5.0
IDLE_SECONDS, GROUP = 0.5, 64  # runs gather for so long, and up to so many share a transaction
TRIES = 3  # of a record that fails without a reason while the server answers
# A logging process takes seconds to start. It is worth that when so many runs wait, and writing runs has already
# taken so much of the driver's own processor time.
BACKLOG, BUSY_SECONDS = 32, 8.0

logging.getLogger("mlflow").setLevel(logging.CRITICAL)  # its errors reach the user through the tracker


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
        self.experiment_id = ""  # known before the first run is built
        self.run_ids: dict[str, str] = {}
        self._revisions: dict[str, str | None] = {}
        self._client: MlflowClient | None = None
        self._inserter: Inserter | None = None
        self._process: LoggingProcess | None = None
        self._may_spawn = not self.remote  # a server does its own work
        self._busy_seconds = 0.0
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

    def flush(self, patience: float = 0) -> int:
        """Deliver all that is queued, as far as the server allows. Returns how many runs are left.

        A remote store's outage is waited out for `patience` seconds.
        """
        deadline = time.monotonic() + patience
        while self._queue:
            if not self._deliver_next():
                if self._refused or not self.remote or time.monotonic() >= deadline:
                    break
                time.sleep(RETRY_SECONDS)
        return len(self._rejected | {key for key, _, _ in self._queue})

    def close(self, discard: bool = False) -> None:
        """Finish the run in hand, and stop the thread. What is discarded goes out at the next resume."""
        self._closed.set()
        self._thread.join()
        self._end_process()
        if discard:
            self._queue.clear()

    def _serve(self) -> None:
        while not self._closed.is_set():
            if not self._queue:
                self._closed.wait(IDLE_SECONDS)
            elif not self._deliver_next():
                self._closed.wait(RETRY_SECONDS)

    def _deliver_next(self) -> bool:
        """Deliver the first run, or set it aside. False if neither can be done now."""
        with self._lock:
            if not self._queue or self._refused:
                return not self._refused
            key = self._queue[0][0]
            try:
                client = self._client or self._connect()
            except Exception as error:  # no fault of the tracking store may stop the study
                self._refused = bool(refusal := study_refusal(error))
                return self._tell(refusal or f"MLflow is not taking records ({first_line(error)}).", "outage")
            try:
                if not self._tries and self._insert_group():
                    return True
                _, revision, build = self._queue[0]
                if revision is None or self._revisions.get(key) != revision:
                    self._write(client, key, revision, build())
                self._rejected.discard(key)
            except Exception as error:
                if self._process:  # the fault may be that process's own, so the run is tried again in this one
                    self._end_process()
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

    def _end_process(self) -> None:
        if self._process:
            self._process.close()
        self._process, self._may_spawn = None, False

    def _reject(self, key: str, error: Exception) -> None:
        if PARENT not in self.run_ids:
            self._refused = True
            self._tell(study_refusal(error) or f"MLflow rejects the study's own run ({first_line(error)}).", "study")
            return
        self._rejected.add(key)
        self._tell(rejection(key, error), f"status {status_of(error)}")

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
            self._inserter = Inserter(self.folder / DATABASE)
        client = MlflowClient(self.uri)
        if found := client.get_experiment_by_name(self.experiment):
            if found.lifecycle_stage == "deleted":
                raise StudyRefusedError(
                    f"The MLflow experiment '{self.experiment}' is deleted. Restore it with: MLFLOW_TRACKING_URI="
                    f"{'ADDRESS' if self.remote else self.uri} mlflow experiments restore -x {found.experiment_id}."
                )
            self.experiment_id = found.experiment_id
        else:
            location = None if self.remote else (self.folder.resolve() / ARTIFACTS).as_uri()
            tags = {"mlflow.experimentKind": "custom_model_development"}  # opens on runs, not on traces
            self.experiment_id = client.create_experiment(self.experiment, location, tags)
        token, runs = None, []
        while True:
            mine = f"tags.`mmac.study` = '{self.study_id}'"
            page = client.search_runs([self.experiment_id], mine, max_results=200, page_token=token)
            runs += [(run.data.tags["mmac.key"], run.info.run_id, run.data.tags.get(REVISION)) for run in page]
            if not (token := page.token):
                break
        parent = {key: run_id for key, run_id in self.run_ids.items() if key == PARENT}  # its children still name it
        self.run_ids = parent | {key: run_id for key, run_id, _ in runs}
        self._revisions = {key: revision for key, _, revision in runs}
        self._client = client
        return client

    def _delivery(self, key: str, revision: str | None, run: Run) -> Delivery:
        if key not in self.run_ids:
            parent = {} if key == PARENT else {"mlflow.parentRunId": self.run_ids[PARENT]}
            run = replace(run, tags=run.tags | {"mmac.study": self.study_id, "mmac.key": key} | source_tags() | parent)
        return Delivery(run, self.experiment_id, self.run_ids.get(key), revision)

    def _insert_group(self) -> bool:
        """Deliver the new runs without artifacts at the head of the queue, all at once. False if there are none."""
        keys: set[str] = set()

        def deliveries() -> Iterator[Delivery]:
            for index in range(min(len(self._queue), GROUP)):
                key, revision, build = self._queue[index]
                if key in self.run_ids or key in keys:
                    return
                keys.add(key)
                run = build()
                self._queue[index] = (key, revision, partial(replace, run))  # so that it is not built twice
                yield self._delivery(key, revision, run)

        run_ids = insert_runs(self._inserter, deliveries()) if self._inserter else []
        for run_id in run_ids:
            key, revision, _ = self._queue[0]
            self.run_ids[key], self._revisions[key] = run_id, revision
            self._rejected.discard(key)
            self._queue.popleft()
        return bool(run_ids)

    def _write(self, client: MlflowClient, key: str, revision: str | None, run: Run) -> None:
        if self._revisions.get(key):  # the work was done again, and MLflow can't take back a curve
            delete_models(client, self.experiment_id, self.run_ids[key])
            client.delete_run(self.run_ids[key])
            del self.run_ids[key], self._revisions[key]
        if self._may_spawn and len(self._queue) >= BACKLOG and self._busy_seconds >= BUSY_SECONDS:
            self._process, self._may_spawn = LoggingProcess(self.uri, self.folder / DATABASE), False
        delivery, process, began = self._delivery(key, revision, run), self._process, time.thread_time()
        self.run_ids[key] = process.write(delivery) if process else write_run(client, delivery, self._inserter)
        self._revisions[key] = revision
        self._busy_seconds += time.thread_time() - began
