"""Our guard in a study, against the attacker who knows it."""

import json
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest

import mmac_ray
from commands import run
from folders import assert_models_give_their_rows, assert_records_are_whole, client, results
from mmac_ray.report.findings import Findings

STUDY = {
    "model": "small_cnn",
    "train": {"epochs": 8, "batch_size": 32, "lr": 0.01},
    "attacks": {
        "trigger": "badnet",
        "poison_rate": 0.1,
        "adaptive_beta": 1,
        "adaptive_knows": "guard",
        "adaptive_rounds": 1,
        "adaptive_steps": 20,
    },
    "defenses": ["mmdf", "guard", "guard_repaired"],
    "repair": {"steps": 5},
    "search": {"trials": 1},
    "attacker": {"trials": 1, "beta": [1, 30]},
    "resources": {"max_workers": 1},
}


@pytest.mark.slow
def test_the_attacker_answers_the_guard_and_the_guard_is_logged(sweep, backdoored, tmp_path, monkeypatch):
    (tmp_path / "aware.yaml").write_text(json.dumps(STUDY))
    output = sweep(tmp_path / "aware.yaml", "--out", folder := tmp_path / "aware")
    assert "attacker badnet guard-aware β=30 · seed 0 against Guard" in output
    assert "under Guard" in output.partition("Worst β found")[2]
    rows = results(folder).query("split == 'report'")
    assert set(rows.defense) == {"none", *STUDY["defenses"]}
    assert set(rows.dropna(subset="signals").defense) == {"guard"}
    assert_records_are_whole(folder)
    curve = pd.read_csv(folder / "tables" / "adaptive.csv", na_values="–").query("Defense == 'Guard'")
    assert [attack.rpartition(", ")[2].split()[0] for attack in curve.Attack] == ["plain", "β=1", "β=30"]
    assert curve[["ACC", "ASR", "Score, triggered"]].notna().all(axis=None)
    assert "the detection score against β" in (folder / "report.html").read_text()
    winner = rows.query("defense == 'guard' and is_winner").iloc[0]
    assert json.loads(winner.signals)["all"][0] == round(winner.auc, 4)
    model = mlflow.pyfunc.load_model(client(folder).download_artifacts(winner.run_id, "model"))
    assert list(model.predict(backdoored.images.numpy())) == [
        "label",
        "flagged",
        "score",
        "p_value",
        "signal",
        "changed",
    ]
    assert assert_models_give_their_rows(folder, monkeypatch) == set(STUDY["defenses"])


@pytest.mark.slow
def test_late_trials_keep_no_student_and_their_winner_is_fitted_again(tmp_path):
    study = STUDY | {"attacks": {"trigger": "badnet", "poison_rate": 0.1}, "attacker": None, "defenses": ["guard"]}
    study |= {"name": "late", "search": {"trials": 2}}
    found = {}
    for detailed in (0, 2):
        (script := tmp_path / "late.py").write_text(
            "import mmac_ray, mmac_ray.tuning.rounds as rounds\n"
            f"rounds.DETAILED = {detailed}\nmmac_ray.main(mmac_ray.Study(**{study!r}))\n"
        )
        run(sys.executable, script, "--out", folder := tmp_path / str(detailed))
        assert_records_are_whole(folder)
        findings = found[detailed] = Findings(folder)
        entries = [findings.store.require("results", path.stem) for path in (folder / "store" / "results").iterdir()]
        trials = [entry for entry in entries if "guard" in entry.meta["metrics"] and "evidence.npz" not in entry.blobs]
        assert [bool(entry.blobs) for entry in trials] == [bool(detailed)] * 2
    (_, late, _), (_, early, _) = (findings.examples(1)[0] for findings in found.values())
    assert late == early
    assert found[0].reported().acc.tolist() == found[2].reported().acc.tolist()


def test_an_engineers_guard_and_its_repaired_model_are_logged(guard, backdoored, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    x = backdoored.exam.images[::9]
    with mlflow.start_run(experiment_id=mlflow.create_experiment("mine", str(tmp_path / "artifacts"))):
        uris = mmac_ray.log_guard(guard), mmac_ray.log_guard(guard, "repaired", repaired=True)
    verdicts, logits = (mlflow.pyfunc.load_model(uri).predict(x.numpy()) for uri in uris)
    assert verdicts.label.tolist() == guard.predict(x).label.tolist()
    assert np.allclose(logits, guard.repaired(x), atol=1e-4)
