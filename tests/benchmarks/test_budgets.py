"""The guard under other budgets, and beside rivals at their cost."""

import json

import pandas as pd
import pytest

from benchmarks import budgets, keep
from benchmarks.saved import keep_graded
from mmac_ray.report.findings import Findings


def kept(command, rows):
    rows = pd.DataFrame(rows, columns=["victim", "defense", "note", "acc", "asr"])
    about = {"study": command, "title": rows.defense, "attack_failed": False, "given_target": False}
    return keep.Kept(rows.assign(**about, class_loss=100 - rows.acc), {"command": command})


def test_a_rival_meets_the_largest_budget_that_costs_no_more_on_its_own_victims():
    ours = [["a", "none", None, 90, 99], ["unmet", "none", None, 90, 99]]
    for budget, acc, asr in (("0.02", 89.5, 30), ("0.1", 87, 8), ("0.2", 83, 1)):
        ours += [["a", "guard", budget, acc, asr], ["unmet", "guard", budget, 10, 100]]
    theirs = [["a", "none", None, 80, 99], ["a", "nad", None, 75, 9], ["a", "free", None, 80, 70]]
    files = [kept("python -m benchmarks.budgets", ours), kept("sweep", [*theirs, ["a", "guard", None, 80, 30]])]
    assert budgets.equal_cost(files).rows == [
        ["free", "0.02", "0.0 / 0.5", "70.0 / 30.0", "70.0 / 30.0", "20.0 / 10.5"],
        ["nad", "0.1", "5.0 / 3.0", "9.0 / 8.0", "9.0 / 8.0", "25.0 / 13.0"],
    ]


def test_the_default_budget_gives_the_studys_own_figures_and_a_larger_one_changes_more(sweep, tmp_path):
    study = {
        "model": "small_cnn",
        "train": {"epochs": 4, "batch_size": 32, "lr": 0.01},
        "attacks": {"trigger": "badnet", "poison_rate": 0.1},
        "defenses": ["guard"],
        "repair": {"steps": 5},
        "search": {"tune": []},
        "resources": {"max_workers": 1},
    }
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    sweep(tmp_path / "study.yaml", "--out", tmp_path / "study")
    findings, outcome = Findings(tmp_path / "study"), tmp_path / "study" / "outcome.json"
    commit = findings.outcome["origin"]["commit"]
    outcome.write_text(outcome.read_text().replace(commit, "earlier"))
    keep_graded("budgets", budgets.graded, [tmp_path / "study"], tmp_path)
    graded = keep.read(tmp_path / "budgets" / "study.json")
    assert (graded.about["commit"], graded.about["fitted"]["commit"]) == (commit, "earlier")
    rows = graded.rows.set_index("note")
    reported = findings.reported().set_index("defense").loc["guard"]
    for figure in ("acc", "asr", "fpr", "changed", "auc"):
        assert rows.loc["0.02", figure] == pytest.approx(reported[figure], abs=1e-3)
    assert rows.changed["0.2"] > rows.changed["0.02"]
