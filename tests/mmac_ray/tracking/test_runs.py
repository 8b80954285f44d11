import sys

import numpy as np
import torch

from commands import invoke, run
from folders import assert_records_are_whole, client, results, runs
from mmac.data.dataset import Cut
from mmac.experiments.exam import Exam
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
    mlflow = client(built_in.folder)
    assert_records_are_whole(built_in.folder)
    (default,) = (run for run in runs(mlflow, "trial") if run.info.run_name == "mmdf trial 0 · default")
    assert {"alpha", "pi", "maxima_per_class", "lambda_init"} < set(default.data.params)
    assert {f"badnet_seed_0/{name}" for name in ("lambda", "mse", "margin", "accuracy", "mmdf_asr")} < set(
        default.data.metrics
    )
    assert "badnet_seed_0/bounds.safetensors" in [
        f.path for f in mlflow.list_artifacts(default.info.run_id, "badnet_seed_0")
    ]
    assert default.data.tags["device"] == "cpu"
    assert len(mlflow.get_metric_history(runs(mlflow, "victim")[0].info.run_id, "train_loss")) == 20
    assert "figures/roc.png" in [f.path for f in mlflow.list_artifacts(runs(mlflow, "study")[0].info.run_id, "figures")]


def test_models_from_a_moved_folder_give_the_recorded_figures_in_a_new_process(built_in, finished, digits, tmp_path):
    rows = results(finished).query("trigger == 'badnet'")
    guarded, plain = (
        rows.query(f"split == 'report' and {q}").iloc[0]
        for q in ("defense == 'mmdf' and is_winner", "defense == 'none'")
    )
    weights = Store(finished / "store").require("victims", guarded.victim).blobs[WEIGHTS]
    victim = Victim(built_in_study().victims()[0], digits, torch.device("cpu"), weights)
    exam = Exam.of(victim.attack, *tensors(digits.test.take(Cut(digits.test.labels, 50, 0.2).report), victim.device))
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
