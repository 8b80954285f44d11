"""Reading what a sweep left in its folder."""

import json
import zipfile

import pandas as pd
import torch
from mlflow import MlflowClient, pyfunc

import mmac_ray
from mmac.experiments.eval_set import EvalSet
from mmac_ray.study.presets import SCALES
from mmac_ray.study.schema import Study
from mmac_ray.tracking.database import local_uri

FIGURES = ["victim", "defense", "trial", "split", "acc", "asr", "pacc", "fpr", "auc", "trial_status", "is_winner"]

# A study that takes seconds. Its victims are those of the built-in study, so tests share them.
ONE_WORKER = ["--set", "resources.max_workers=1"]
ONE_SEARCH = ["--set", "search.tune=null"]
QUICK = ["--set", "repair.steps=20", "--set", "search.trials=4", *ONE_SEARCH]


def quick_study(**keys):
    """One of the built-in study's victims, and a short repair."""
    quick = {"attacks": {"trigger": "badnet", "poison_rate": 0.1}, "repair": {"steps": 20}, "search": {"trials": 1}}
    return Study(**{"name": "quick", **SCALES["demo"], **quick} | keys)


def results(folder):
    return pd.read_parquet(folder / "results.parquet")


def outcome(folder):
    return json.loads((folder / "outcome.json").read_text())


def entries(folder, kind):
    """The values of each stored entry of one kind, by key."""
    found = {}
    for path in (folder / "store" / kind).glob("[!.]*.zip"):
        try:
            with zipfile.ZipFile(path) as archive:
                found[path.stem] = json.loads(archive.read("entry.json"))["meta"]
        except FileNotFoundError:  # a running sweep has removed a checkpoint
            pass
    return found


def repairs(folder):
    return {key: meta for key, meta in entries(folder, "results").items() if "mmdf" in meta.get("metrics", ())}


def client(folder):
    return MlflowClient(local_uri(folder))


def runs(mlflow, kind=None):
    found = mlflow.search_runs([e.experiment_id for e in mlflow.search_experiments()], max_results=5000)
    return [run for run in found if kind in (None, run.data.tags.get("kind"))]


def assert_records_are_whole(folder, mlflow=None):
    """One parent, no run twice, none left open, no curve doubled, and a run behind every row."""
    mlflow = mlflow or client(folder)
    everything, (parent,) = runs(mlflow), runs(mlflow, "study")
    assert len({run.data.tags["mmac.key"] for run in everything}) == len(everything)
    assert {run.info.status for run in everything} == {"FINISHED"}
    assert all(
        run.data.tags["mlflow.parentRunId"] == parent.info.run_id for run in everything if run.info != parent.info
    )
    assert set(results(folder).run_id) <= {run.info.run_id for run in everything}
    trials = runs(mlflow, "trial")
    marked = [
        (run.data.tags.get("search", "mmdf"), run.data.tags["trial"])
        for run in trials
        if run.data.tags.get("winner") == "true"
    ]
    assert sorted(marked) == sorted((name, str(each["winner"])) for name, each in outcome(folder)["searches"].items())
    expected = [(name, t["number"]) for name, search in outcome(folder)["searches"].items() for t in search["trials"]]
    logged = [(run.data.tags.get("search", "mmdf"), int(run.data.tags["trial"])) for run in trials]
    assert sorted(logged) == sorted(expected)
    for run in (run for run, (search, _) in zip(trials, logged, strict=True) if search in ("mmac", "mmdf")):
        curve = next(name for name in run.data.metrics if name.endswith("/lambda"))
        assert len(mlflow.get_metric_history(run.info.run_id, curve)) == int(run.data.params["steps"])


def assert_models_give_their_rows(folder, monkeypatch):
    """Each defense on the Models page, on the report split. Returns their names."""
    monkeypatch.setenv("MLFLOW_TRACKING_URI", local_uri(folder))
    rows, study = results(folder).query("split == 'report'").set_index(["run_id", "defense"]), mmac_ray.open(folder)
    models = [model for model in client(folder).search_logged_models(["1"]) if model.name != "victim"]
    for logged in models:
        row = rows.loc[logged.source_run_id, logged.name]
        model, victim = pyfunc.load_model(f"runs:/{logged.source_run_id}/{logged.name}"), study.victim(row.victim)
        exam = EvalSet.of(victim.attack, *victim.report)
        answers = model.predict(exam.images.numpy())
        labels = answers.label.to_numpy() if isinstance(answers, pd.DataFrame) else answers.argmax(1)
        assert exam.grade(torch.tensor(labels))[:3] == (row.acc, row.asr, row.pacc)
        assert {metric.key: metric.value for metric in logged.metrics}[f"report/{logged.name}_acc"] == row.acc
        if isinstance(answers, pd.DataFrame):
            assert model.metadata.get_output_schema().input_names() == list(answers)
    return {model.name for model in models}


def assert_same_figures(folder, other):
    pd.testing.assert_frame_equal(results(folder)[FIGURES], results(other)[FIGURES])
    assert outcome(folder)["trials"] == outcome(other)["trials"]
