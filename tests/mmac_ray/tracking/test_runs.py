import io
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from commands import invoke, run
from folders import assert_models_give_their_rows, assert_records_are_whole, client, outcome, results, runs
from mmac.core.errors import MMACError
from mmac.data.dataset import Cut
from mmac.experiments.eval_set import EvalSet
from mmac.experiments.victims import Victim, tensors
from mmac_ray.storage.store import WEIGHTS, Store
from mmac_ray.study.presets import built_in as built_in_study
from mmac_ray.tracking.database import local_uri

LOAD = """
import sys, mlflow, numpy
mlflow.set_tracking_uri(sys.argv[1])
guard, victim = (mlflow.pyfunc.load_model(f"runs:/{run}/model") for run in sys.argv[2:])
x = numpy.load("x.npy")
numpy.savez("labels.npz", mmdf=guard.predict(x)["label"], none=victim.predict(x).argmax(1))
"""


def test_mlflow_holds_the_whole_study(built_in):
    store = client(built_in.folder)
    assert_records_are_whole(built_in.folder)
    (default,) = (run for run in runs(store, "trial") if run.info.run_name.startswith("mmdf trial 0 · default"))
    assert {"alpha", "pi", "maxima_per_class", "lambda_init"} < set(default.data.params)
    assert {f"badnet_seed_0/{name}" for name in ("lambda", "mse", "margin", "accuracy", "mmdf_asr")} < set(
        default.data.metrics
    )
    assert "badnet_seed_0/bounds.safetensors" in [
        f.path for f in store.list_artifacts(default.info.run_id, "badnet_seed_0")
    ]
    assert default.data.tags["device"] == "cpu"
    assert len(store.get_metric_history(runs(store, "victim")[0].info.run_id, "train_loss")) == 20
    assert "figures/roc.png" in [f.path for f in store.list_artifacts(runs(store, "study")[0].info.run_id, "figures")]


def test_models_from_a_moved_folder_give_the_recorded_figures_in_a_new_process(built_in, finished, digits, tmp_path):
    rows = results(finished).query("trigger == 'badnet'")
    guarded, plain = (
        rows.query(f"split == 'report' and {q}").iloc[0]
        for q in ("defense == 'mmdf' and is_winner", "defense == 'none'")
    )
    weights = Store(finished / "store").require("victims", guarded.victim).blobs[WEIGHTS]
    victim = Victim(built_in_study().victims()[0], digits, torch.device("cpu"), weights)
    exam = EvalSet.of(victim.attack, *tensors(digits.test.take(Cut(digits.test.labels, 50, 0.2).report), victim.device))
    np.save(tmp_path / "x.npy", exam.images.numpy())

    invoke("report", finished)
    assert all(str(built_in.folder) not in run.info.artifact_uri for run in runs(client(finished)))
    run(
        sys.executable,
        "-c",
        LOAD,
        local_uri(finished),
        guarded.run_id,
        rows.query("defense == 'none'").run_id.iloc[0],
        cwd=tmp_path,
    )
    for row in (guarded, plain):
        figures = exam.grade(torch.from_numpy(np.load(tmp_path / "labels.npz")[row.defense]))
        assert figures[:3] == (row.acc, row.asr, row.pacc)
        assert client(finished).get_run(row.run_id).data.metrics[f"report/{row.defense}_pacc"] == figures.pacc


def test_each_logged_defense_gives_its_row(built_in, monkeypatch):
    assert assert_models_give_their_rows(built_in.folder, monkeypatch) == {"mmac", "mmdf"}


def test_a_model_takes_what_clients_send(built_in, backdoored, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", local_uri(built_in.folder))
    row = results(built_in.folder).query("split == 'report' and defense == 'mmac' and is_winner").iloc[0]
    model, pixels = mlflow.pyfunc.load_model(f"runs:/{row.run_id}/model"), (255 * backdoored.images[:4]).byte().numpy()
    expected, files = model.predict(pixels.astype("float32") / 255), [io.BytesIO() for _ in pixels]
    for image, file in zip(pixels, files, strict=True):
        Image.fromarray(image[0]).save(file, "PNG")
    assert expected.shape == (4, 10), "MMAC's winner is the bounded network"
    for given in (
        pixels / 255,
        (pixels / 255).astype("float16"),
        pixels.transpose(0, 2, 3, 1),
        np.array([file.getvalue() for file in files], object),
        pd.DataFrame({"image": [file.getvalue() for file in files]}),
    ):
        assert np.allclose(model.predict(given), expected, atol=0.02)
    assert model.predict(model.input_example).shape == (1, 10)
    with pytest.raises(MMACError, match="Image 0 is not base64"):
        model.predict(np.array(["photos/cat.jpg"]))


@pytest.mark.parametrize("search", ["mmac", "mmdf"])
def test_by_objective_the_winner_is_first_and_no_stopped_or_costly_trial_is_before_a_fit_one(search, built_in):
    found, store = outcome(built_in.folder)["searches"][search], client(built_in.folder)
    ranked = store.search_runs(
        ["1"], f"tags.kind = 'trial' and tags.search = '{search}'", order_by=["metrics.objective DESC"]
    )
    trials = [found["trials"][int(run.data.tags["trial"])] for run in ranked]
    assert trials[0]["number"] == found["winner"]
    assert [run.data.tags.get("winner") for run in ranked] == ["true"] + [None] * 7
    assert [run.data.metrics["objective"] for run in ranked] == pytest.approx(
        [trial["objective"] if trial["within_limit"] else -100 for trial in trials]
    )
    assert [run.data.tags["over_limit"] == "true" for run in ranked] == [trial["acc_drop"] > 2 for trial in trials]
    assert f"/runs/{ranked[0].info.run_id}?" in runs(store, "study")[0].data.tags["mlflow.note.content"]
