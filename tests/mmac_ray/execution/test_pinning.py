import json

import pytest

from commands import BIN, run
from folders import entries


@pytest.mark.slow
def test_workers_are_pinned_to_logical_gpus_and_trials_get_them_after_training(tmp_path):
    env = {"RAY_OVERRIDE_RESOURCES": '{"CPU": 8, "GPU": 2}', "MMAC_CACHE": str(tmp_path / "empty")}
    study = {
        "model": "small_cnn",
        "train": {"epochs": 15, "batch_size": 32, "optimizer": "adamw"},
        "repair": {"steps": 60},
        "attacks": {"trigger": ["badnet", "blend", "none"], "poison_rate": 0.1},
        "search": {"trials": 5, "early_stop": False},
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
