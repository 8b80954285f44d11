"""Our guard in a study, against the attacker who knows it."""

import json

import mlflow
import numpy as np

import mmac_ray
from folders import assert_records_are_whole, client, results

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


def test_the_attacker_answers_the_guard_and_the_guard_is_logged(sweep, backdoored, tmp_path):
    (tmp_path / "aware.yaml").write_text(json.dumps(STUDY))
    output = sweep(tmp_path / "aware.yaml", "--out", folder := tmp_path / "aware")
    assert "attacker badnet guard-aware β=30 · seed 0 against Guard" in output
    assert "under Guard" in output.partition("Worst β found")[2]
    rows = results(folder).query("split == 'report'")
    assert set(rows.defense) == {"none", *STUDY["defenses"]}
    assert set(rows.dropna(subset="signals").defense) == {"guard"}
    assert_records_are_whole(folder)
    winner = rows.query("defense == 'guard' and is_winner").iloc[0]
    assert json.loads(winner.signals)["all"][0] == round(winner.auc, 4)
    model = mlflow.pyfunc.load_model(client(folder).download_artifacts(winner.run_id, "model"))
    assert list(model.predict(backdoored.images.numpy())) == ["label", "flagged", "score", "p_value", "signal"]


def test_an_engineers_guard_and_its_repaired_model_are_logged(guard, backdoored, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    x = backdoored.exam.images[::9]
    with mlflow.start_run(experiment_id=mlflow.create_experiment("mine", str(tmp_path / "artifacts"))):
        uris = mmac_ray.log_guard(guard), mmac_ray.log_guard(guard, "repaired", repaired=True)
    verdicts, logits = (mlflow.pyfunc.load_model(uri).predict(x.numpy()) for uri in uris)
    assert verdicts.label.tolist() == guard.predict(x).label.tolist()
    assert np.allclose(logits, guard.repaired(x), atol=1e-4)
