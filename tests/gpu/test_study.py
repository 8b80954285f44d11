"""A study on the machine's own GPU."""

import json
import sys
from importlib.util import find_spec

import pytest

from commands import run
from devices import needs_gpu, real

pytestmark = [real, needs_gpu]


@pytest.mark.skipif(not (find_spec("ray") and find_spec("mlflow")), reason="needs Ray and MLflow")
def test_a_studys_actors_share_the_gpu(tmp_path):
    from folders import assert_records_are_whole, entries, results

    study = {
        "model": "small_cnn",
        "train": {"epochs": 20, "batch_size": 32, "lr": 0.01},
        "attacks": {"trigger": ["badnet", "blend"], "poison_rate": 0.1},
        "seeds": [0, 1, 2],
        "search": {"trials": 12, "early_stop": False},
    }
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    env = {"CUDA_VISIBLE_DEVICES": "0", "MMAC_CACHE": str(tmp_path / "cache")}
    output = run(sys.executable, "-m", "mmac_ray", "sweep", tmp_path / "study.yaml", "--out", tmp_path, env=env)
    assert not any(text in output for text in ("CUDA graph", "on CPUs", "was lost"))
    jobs = [*entries(tmp_path, "victims").values(), *entries(tmp_path, "results").values()]
    assert "cpu" not in {job["place"]["device"] for job in jobs}
    assert max(sum(other["started"] <= job["started"] < other["ended"] for other in jobs) for job in jobs) > 1
    rows = results(tmp_path).query("split == 'report' and (is_winner or defense == 'none')").groupby("defense").asr
    assert rows.mean()["mmdf"] < 10 < 90 < rows.mean()["none"]
    assert_records_are_whole(tmp_path)
