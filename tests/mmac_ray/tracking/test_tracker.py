"""Delivery to a real MLflow store, behind a front that can fail as servers and proxies do."""

import base64
import io
import json
import re
import sys
import threading
import time
import urllib.request
from importlib.metadata import distribution, version
from types import SimpleNamespace

import mlflow
import numpy as np
import pytest
from mlflow import MlflowClient
from packaging.requirements import Requirement
from PIL import Image
from werkzeug.serving import make_server

from commands import BIN, background, free_port, invoke, listening, run, wait_for
from folders import ONE_WORKER, QUICK, assert_records_are_whole, client, results, runs
from hosts import environment_with_dependencies
from mmac_ray.tracking import database
from mmac_ray.tracking import tracker as tracking
from mmac_ray.tracking.model import ModelEntry
from mmac_ray.tracking.tracker import PARENT, Run, Tracker


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """`answer(path, body)` may return a status to fail a request with."""
    from mlflow.server import app, handlers

    folder = tmp_path_factory.mktemp("server")
    front = SimpleNamespace(answer=None, requests=0)

    def serve(environ, start):
        front.requests += 1
        if status := front.answer(environ["PATH_INFO"]):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start(f"{status} No", [])
            return [b"no"]
        return app(environ, start)

    database.initialise(folder)
    front.env = {
        "_MLFLOW_SERVER_SERVE_ARTIFACTS": "true",
        "_MLFLOW_SERVER_ARTIFACT_DESTINATION": str(folder / "served"),
    }
    handlers._get_tracking_store(database.local_uri(folder), "mlflow-artifacts:/")
    mlflow.set_tracking_uri(None)  # the server has set it, for the whole process and its children
    port = free_port()

    def start():
        front.http = make_server("127.0.0.1", port, serve)
        threading.Thread(target=front.http.serve_forever, daemon=True).start()

    def stop():
        front.http.shutdown()
        front.http.server_close()

    front.uri, front.folder, front.start, front.stop = f"http://127.0.0.1:{port}", folder, start, stop
    start()
    yield front
    stop()


@pytest.fixture
def deliver(server, tmp_path, monkeypatch):
    """Submit a parent and some runs as a study does. Returns how many are left, what was said, and what arrived."""
    for name, value in (server.env | {"MLFLOW_TRACKING_URI": server.uri}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(tracking, "RETRY_SECONDS", 0.02)
    server.answer = lambda path: None

    def delivered(meanwhile=lambda tracker: None, **children):
        said = []
        tracker = Tracker(tmp_path, tmp_path.name, tmp_path.name, said.append)
        tracker.submit(PARENT, None, lambda: Run("study", 0, 1))
        meanwhile(tracker)
        for key, content in children.items():
            tracker.submit(key, "1", lambda key=key, content=content: Run(key, 0, 1, **content))
        tracker.close()
        left, server.answer = tracker.flush(), lambda path: None
        tags = [run.data.tags for run in runs(MlflowClient(server.uri))]
        return (
            left,
            said,
            sorted(t["mmac.key"] for t in tags if t["mmac.study"] == tmp_path.name and "mmac.revision" in t),
        )

    return delivered


def test_an_invalid_record_is_named_once_and_blocks_no_other(deliver):
    invalid = {"params": {"no*such*key": 1}}
    left, (message,), arrived = deliver(a={}, b=invalid, c=invalid, d={})
    assert (left, arrived) == (2, ["a", "d"])
    assert re.search("rejects the record b .*Invalid.*Nothing is lost", message)
    assert deliver(a={}, b={}, c={}, d={}) == (0, [], ["a", "b", "c", "d"])


@pytest.mark.parametrize("status", [403, 413, 500])
def test_a_file_that_the_server_never_takes_blocks_no_other_and_is_sent_later(status, deliver, server):
    server.answer = lambda path: status if path.endswith("large.bin") else None
    children = {"a": {"files": {"large.bin": b"x"}}, "b": {"files": {"small.bin": b"x"}}}
    left, (message,), arrived = deliver(**children)
    assert (left, arrived) == (1, ["b"])
    assert "rejects the record a" in message
    assert deliver(**children) == (0, [], ["a", "b"])


@pytest.mark.parametrize(("status", "remedy"), [(401, "TRACKING_TOKEN"), (403, "allowed-hosts"), (404, "TRACKING_URI")])
def test_a_wrong_token_or_address_is_named_once_and_not_tried_again(status, remedy, deliver, server):
    def count_requests(tracker):
        wait_for(lambda: tracker.error)
        before = server.requests
        time.sleep(0.3)
        assert server.requests == before

    server.answer = lambda path: status
    left, (message,), arrived = deliver(count_requests, a={})
    assert (left, arrived) == (2, [])
    assert remedy in message
    assert deliver(a={}) == (0, [], ["a"])


def test_an_experiment_that_is_deleted_midway_is_named_with_the_way_back(deliver, server, tmp_path):
    store = MlflowClient(server.uri)
    experiment = store.create_experiment(tmp_path.name)
    left, (message,), _ = deliver(lambda tracker: tracker.flush() or store.delete_experiment(experiment), a={}, b={})
    assert left == 2
    assert f"mlflow experiments restore -x {experiment}" in message
    store.restore_experiment(experiment)
    assert deliver(a={}, b={}) == (0, [], ["a", "b"])


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_server_is_waited_for(status, deliver, server):
    failures = iter([status] * 8)
    server.answer = lambda path: next(failures, None) if path.endswith("runs/create") else None
    left, (message,), arrived = deliver(lambda tracker: wait_for(lambda: not tracker.flush()), a={})
    assert (left, arrived) == (0, ["a"])
    assert "not taking records" in message


@pytest.fixture
def bucket(server, tmp_path, monkeypatch):
    """The test's experiment keeps its artifacts in a mock of S3, whose `status()` answers each upload."""
    found = SimpleNamespace(status=lambda: 200, keys=[])

    def serve(environ, start):
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        start(f"{(status := found.status())} S3", [("ETag", '"tag"')])
        found.keys += [environ["PATH_INFO"].rpartition("/")[2]] * (status == 200)
        code = "SlowDown" if status == 503 else "AccessDenied"
        return [] if status == 200 else [f"<Error><Code>{code}</Code><Message>No</Message></Error>".encode()]

    http = make_server("127.0.0.1", free_port(), serve)
    threading.Thread(target=http.serve_forever, daemon=True).start()
    settings = {"ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "b", "DEFAULT_REGION": "us-east-1", "MAX_ATTEMPTS": "1"}
    for name, value in (settings | {"EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("MLFLOW_S3_ENDPOINT_URL", f"http://127.0.0.1:{http.port}")
    server.answer = lambda path: None
    MlflowClient(server.uri).create_experiment(tmp_path.name, "s3://bucket/study")
    yield found
    http.shutdown()


def statuses(server, study):
    return {run.info.status for run in runs(MlflowClient(server.uri)) if run.data.tags["mmac.study"] == study}


def test_a_busy_artifact_store_is_waited_for(deliver, bucket):
    def wait(tracker):
        tracker.submit("a", "1", lambda: Run("a", 0, 1, files={"a.txt": b"a"}))
        wait_for(lambda: not tracker.flush())

    failures = iter([503] * 8)
    bucket.status = lambda: next(failures, 200)
    left, (message,), arrived = deliver(wait)
    assert (left, arrived, bucket.keys) == (0, ["a"], ["a.txt"])
    assert re.search("not taking records .*SlowDown", message)


@pytest.mark.parametrize(("fault", "remedy"), [("denied", "credentials"), ("no boto3", "pip install boto3")])
def test_an_artifact_store_that_cannot_be_used_leaves_no_run_open(fault, remedy, deliver, bucket, server, tmp_path):
    children = {"a": {"files": {"a.txt": b"a"}}, "b": {}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bucket, "status", lambda: 403)
        if fault == "no boto3":
            patch.setitem(sys.modules, "boto3", None)
        left, (message,), arrived = deliver(**children)
    assert (left, arrived, statuses(server, tmp_path.name)) == (1, ["b"], {"FINISHED"})
    assert remedy in message
    assert (deliver(**children), bucket.keys) == ((0, [], ["a", "b"]), ["a.txt"])


def test_a_model_whose_upload_failed_is_logged_once(deliver, server, tmp_path):
    def wait(tracker):
        entry = ModelEntry("victim", {"model.pt2": b"model"}, (1, 16, 16), metrics=["acc"])
        tracker.submit("a", "1", lambda: Run("a", 0, 1, metrics={"acc": 9, "other": 1}, logged_models=[entry]))
        wait_for(lambda: not tracker.flush())

    failures = iter([503] * 2)
    server.answer = lambda path: next(failures, None) if path.endswith("MLmodel") else None
    assert deliver(wait)[2] == ["a"]
    store = MlflowClient(server.uri)
    (model,) = store.search_logged_models([store.get_experiment_by_name(tmp_path.name).experiment_id])
    assert (str(model.status), [(metric.key, metric.value) for metric in model.metrics]) == ("READY", [("acc", 9)])


@pytest.mark.slow
def test_a_study_delivers_everything_though_its_artifact_store_fails_for_a_while(
    deliver, bucket, server, sweep, tmp_path
):
    store, failures = MlflowClient(server.uri), iter([503] * 10)
    bucket.status = lambda: next(failures, 200)
    for experiment in store.search_experiments(filter_string=f"name != 'Default' and name != '{tmp_path.name}'"):
        store.delete_experiment(experiment.experiment_id)  # those of other tests
    output = sweep("--out", tmp_path / "study", "--set", f"name={tmp_path.name}", *QUICK, *ONE_WORKER)
    assert "SlowDown" in output and "not yet delivered" not in output
    assert_records_are_whole(tmp_path / "study", store)
    assert all("mmac.revision" in run.data.tags for run in runs(store) if run.data.tags["kind"] != "study")
    models = store.search_logged_models([store.get_experiment_by_name(tmp_path.name).experiment_id])
    assert [str(model.status) for model in models] == ["READY"] * 6
    assert {"report.html", "MLmodel", "bounds.svg"} < set(bucket.keys)


@pytest.mark.slow
def test_records_reach_a_server_that_went_down_once_it_is_back(deliver, server, built_in, tmp_path):
    folder, store = tmp_path / "study", MlflowClient(server.uri)
    sweep = (BIN / "mmac", "sweep", "--out", folder, *QUICK, *ONE_WORKER)
    for experiment in store.search_experiments(filter_string="name != 'Default'"):
        store.delete_experiment(experiment.experiment_id)  # those of other tests
    with background(tmp_path / "log", *sweep) as driver:
        wait_for(lambda: runs(store))
        server.stop()
        try:
            assert driver.wait(400) == 0
        finally:
            server.start()
    assert "not yet delivered" in (tmp_path / "log").read_text()
    assert results(folder).run_id.isna().any()
    assert "ran 0 repairs" in invoke(*sweep[1:])
    assert_records_are_whole(folder, store)
    assert list((server.folder / "served").rglob("MLmodel"))
    assert not (folder / "mlflow.db").exists()


def test_every_run_names_its_data_script_and_code(built_in, digits):
    everything = runs(client(built_in.folder))
    assert len(everything) > 10
    for found in everything:
        ((dataset,), tags) = found.inputs.dataset_inputs, found.data.tags
        assert (dataset.dataset.name, dataset.dataset.digest) == ("digits", digits.digest)
        assert (tags["mlflow.source.name"], tags["mlflow.source.type"]) == ("mmac sweep", "LOCAL")
        assert re.fullmatch("[0-9a-f]{16,}", tags["mlflow.source.git.commit"])
        assert tags["mmac.version"].startswith(version("mmac"))


def installed_for(requirements):
    """The names in site-packages that installing these requirements would put there."""
    names, seen, wanted = set(), set(), [Requirement(line) for line in requirements]
    while wanted:
        requirement = wanted.pop()
        if (key := (requirement.name, *sorted(requirement.extras))) not in seen:
            seen.add(key)
            found, extras = distribution(requirement.name), ("", *requirement.extras)
            names |= {file.parts[0] for file in found.files}
            needs = map(Requirement, found.requires or ())
            wanted += [r for r in needs if not r.marker or any(r.marker.evaluate({"extra": e}) for e in extras)]
    return names


def jpeg(image):
    """At another size and in colour, as a camera would give it."""
    Image.fromarray((255 * image[0]).byte().numpy()).resize((80, 64)).convert("RGB").save(file := io.BytesIO(), "JPEG")
    return base64.b64encode(file.getvalue()).decode()


@pytest.mark.slow
def test_a_registered_guard_is_served_from_its_own_requirements_and_code(finished, backdoored, tmp_path, monkeypatch):
    row = results(finished).query("split == 'report' and defense == 'mmdf' and is_winner").iloc[0]
    database.relocate(finished)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", database.local_uri(finished))
    mlflow.register_model(f"runs:/{row.run_id}/mmdf", "digits")
    model = finished / "artifacts" / row.run_id / "artifacts" / "model"
    requirements = (model / "requirements.txt").read_text().split()
    assert not [line for line in requirements if "mmac" in line or "+" in line]
    tools = environment_with_dependencies(tmp_path / "venv", only=installed_for(requirements))
    port = free_port()
    env = {
        "MLFLOW_TRACKING_URI": database.local_uri(finished),
        "PATH": f"{tools}:/usr/bin:/bin",
        "PYTHONPATH": "",
    }
    for absent in ("mmac", "ray", "typer"):
        assert "No module named" in run(tools / "python", "-Ic", f"import {absent}", code=1)
    command = ("models", "serve", "-m", "models:/digits/1", "--env-manager", "local", "--port", port)
    with background(tmp_path / "log", "env", "-C", tmp_path, tools / "mlflow", *command, env=env) as served:
        wait_for(lambda: listening(port) or served.poll() is not None)
        assert served.poll() is None, (tmp_path / "log").read_text()
        opener, images = urllib.request.build_opener(urllib.request.ProxyHandler({})), backdoored.images[::20]
        for inputs in (images.tolist(), list(map(jpeg, images))):
            body, kind = json.dumps({"inputs": inputs}).encode(), {"Content-Type": "application/json"}
            request = urllib.request.Request(f"http://127.0.0.1:{port}/invocations", body, kind)
            answers = json.load(opener.open(request))["predictions"]
            assert np.mean([answer["label"] for answer in answers] == backdoored.labels[::20].numpy()) > 0.9
            assert set(answers[0]) == {"label", "flagged", "score", "p_value"}
