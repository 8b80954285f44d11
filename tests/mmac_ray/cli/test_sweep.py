import json
import re
import shutil
import sys

import numpy as np
import pytest
import torch
from PIL import Image

from commands import BIN, invoke, run
from folders import QUICK, assert_records_are_whole, assert_same_figures, client, entries, outcome, results, runs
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


def test_the_built_in_study_stops_both_backdoors(built_in):
    rows = results(built_in.folder).query("split == 'report'")
    before, after = (
        rows.query(query).set_index("victim") for query in ("defense == 'none'", "defense == 'mmdf' and is_winner")
    )
    assert len(before) == len(after) == 2
    assert len(outcome(built_in.folder)["trials"]) >= 6
    assert (before.asr >= 90).all()
    assert (after.asr <= 5).all()
    assert (before.acc - after.acc <= 4).all()
    assert all(
        text in built_in.output for text in ("Undefended", "Best configuration", "mmac ui runs/digits", "0 GPUs")
    )
    assert not re.search("Warning|INFO|raylet|Traceback", built_in.output)


def test_the_embedded_ray_stays_on_loopback(built_in):
    if not built_in.network.exists():
        pytest.skip("needs strace")
    addresses = set(re.findall(r'inet_(?:addr|pton)\((?:AF_INET6, )?"([^"]+)"', built_in.network.read_text()))
    assert "127.0.0.1" in addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_mlflow_holds_the_whole_study(built_in):
    mlflow = client(built_in.folder)
    assert_records_are_whole(built_in.folder)
    (default,) = (run for run in runs(mlflow, "trial") if "default" in run.info.run_name)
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


def test_a_finished_study_run_again_trains_and_repairs_nothing(built_in, finished, tmp_path):
    output = run(BIN / "mmac", "sweep", "--out", finished, env={"MMAC_CACHE": str(tmp_path / "empty")})
    assert "trained 0 victims, and ran 0 repairs" in output
    assert "Embedded Ray" not in output
    assert results(finished).equals(results(built_in.folder))
    assert_records_are_whole(finished)


def test_a_damaged_victim_and_result_are_rebuilt(built_in, finished, tmp_path):
    victim, keys = next(iter(outcome(finished)["guards"].items()))
    path = finished / "store" / "victims" / f"{victim}.zip"
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    (finished / "store" / "results" / f"{keys['repair']}.zip").write_bytes(b"")
    output = run(BIN / "mmac", "sweep", "--out", finished, env={"MMAC_CACHE": str(tmp_path / "empty")})
    assert output.count("is damaged") == 2
    assert "trained 1 victims, and ran 1 repairs" in output
    assert_same_figures(finished, built_in.folder)
    assert_records_are_whole(finished)


def test_raising_trials_extends_a_study(built_in, finished):
    output = run(BIN / "mmac", "sweep", "--out", finished, "--set", "search.trials=9")
    assert re.search("trained 0 victims, and ran [12] repairs", output)
    assert outcome(finished)["trials"][:-1] == outcome(built_in.folder)["trials"]
    assert_records_are_whole(finished)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("repair.steps=7", "repair.steps: was 150, is 7"),
        ("search.trials=2", "was 8, is 2"),
        ("dataset.size=12", "content of the data set"),
    ],
)
def test_any_other_change_is_refused_by_name(setting, message, finished):
    assert message in run(BIN / "mmac", "sweep", "--out", finished, "--set", setting, code=2)


def test_resources_that_cannot_be_met_are_refused_before_any_work(tmp_path):
    output = run(BIN / "mmac", "sweep", "--out", tmp_path / "study", "--set", "resources.cpus_per_trial=4096", code=2)
    assert "Lower resources.cpus_per_trial" in output
    assert not (tmp_path / "study").exists()


def test_a_ready_checkpoint_a_failed_attack_a_held_out_seed_and_a_baseline(backdoored, tmp_path):
    (tmp_path / "net.py").write_text(
        "import torch\nfrom mmac.models.small_cnn import small_cnn\nbuild = lambda: small_cnn(1, 10, torch.nn.ReLU)\n"
    )
    torch.save({"net": backdoored.model.state_dict()}, tmp_path / "ready.pt")
    attack = backdoored.victim.attack
    for name, image in (("<b>&_$x^", attack.pattern), ("mask", attack.mask), ("=idle", 0 * attack.mask)):
        Image.fromarray((image[0] * 255).round().byte().numpy()).save(tmp_path / f"{name}.png")
    ready = {"trigger": "custom", "weights": "ready.pt", "target": attack.target}
    study = {
        "model": {"name": "net.py:build"},
        "train": {"epochs": 3, "batch_size": 128},
        "attacks": [
            ready | {"pattern": "<b>&_$x^.png", "mask": "mask.png"},
            ready | {"pattern": "=idle.png"},
            {"trigger": "none"},
        ],
        "seeds": [0, 1],
        "resources": {"cpus_per_trainer": 2},
        "defenses": ["mmac", "mmdf", "neural_cleanse"],
        "baselines": {"neural_cleanse": {"steps": 20, "clean_per_class": 50}},
    }
    (tmp_path / "mine.yaml").write_text(json.dumps(study))
    launcher = {"OMP_NUM_THREADS": "1"}
    output = run(BIN / "mmac", "sweep", "mine.yaml", *QUICK, "--set", "search.trials=2", cwd=tmp_path, env=launcher)
    folder = tmp_path / "runs" / "mine"
    threads = [{job["place"]["threads"] for job in entries(folder, kind).values()} for kind in ("victims", "results")]
    assert threads == [{2}, {1}], "threads follow the assigned CPUs"
    rows = results(folder)
    assert set(rows.query("attack_failed").attack) == {"=idle"}
    searched = rows.query("split == 'search' and defense == 'mmdf'")
    assert (set(searched.attack), set(searched.seed)) == ({"<b>&_$x^", "no attack"}, {0})
    assert len(rows.query("split == 'report' and (is_winner or trial.isna())")) == 6 * 4
    assert rows.query("attack == '<b>&_$x^' and defense == 'none'").asr.min() > 90
    assert set(rows.query("defense == 'neural_cleanse' and trigger == 'custom'").note) == {"given the target class"}
    assert "=idle (attack failed)" in output
    assert any("attack failed" in run.info.run_name for run in runs(client(folder), "victim"))
    assert_records_are_whole(folder)

    page = (folder / "report.html").read_text()
    assert "<b>" not in page
    assert all(
        text in page for text in ("&lt;b&gt;&amp;_$x^", "Seed 1 alone", "Neural Cleanse (given the target)", " ± ")
    )
    assert r"\textless{}b\textgreater{}\&\_\$x\textasciicircum{}" in (folder / "tables" / "results.tex").read_text()
    assert "'=idle" in (folder / "tables" / "results.csv").read_text()


def test_the_report_is_self_contained_and_needs_only_the_stored_results(finished):
    page = (finished / "report.html").read_text()
    for name in ("report.html", "mlflow.db"):
        (finished / name).unlink()
    shutil.rmtree(finished / "artifacts")
    invoke("report", finished)
    assert (finished / "report.html").read_text() == page
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert {"results", "tuning", "samples", "activations", "histograms", "roc", "curves", "trade_off"} <= set(
        re.findall(r'id="(\w+)"', page)
    )


def test_a_later_format_is_refused(finished):
    (finished / "outcome.json").write_text('{"format": 3}')
    assert "Upgrade mmac" in invoke("report", finished, code=2)


def test_workers_are_pinned_to_logical_gpus_and_trials_get_them_after_training(tmp_path):
    env = {"RAY_OVERRIDE_RESOURCES": '{"CPU": 8, "GPU": 2}', "MMAC_CACHE": str(tmp_path / "empty")}
    study = {
        "model": "small_cnn",
        "train": {"epochs": 25, "batch_size": 32},
        "attacks": {"trigger": ["badnet", "blend", "none"], "poison_rate": 0.1},
        "search": {"trials": 6, "early_stop": False},
        "resources": {"gpus_per_trainer": 1, "gpus_per_trial": 0.5},
    }
    (tmp_path / "gpus.yaml").write_text(json.dumps(study))
    assert "8 CPUs, 2 GPUs" in run(BIN / "mmac", "sweep", tmp_path / "gpus.yaml", "--out", tmp_path, env=env)
    trained, repaired = (list(entries(tmp_path, kind).values()) for kind in ("victims", "results"))
    assert {job["place"]["gpu"] for job in trained} == {job["place"]["gpu"] for job in repaired} == {"0", "1"}

    def beside(job, others):
        same = [other for other in others if other["place"]["gpu"] == job["place"]["gpu"]]
        return sum(other["started"] <= job["started"] < other["ended"] for other in same)

    assert all(beside(job, trained) + beside(job, repaired) / 2 <= 1 for job in trained + repaired)
    assert max(beside(job, repaired) for job in repaired) == 2, "halves must share a GPU"
