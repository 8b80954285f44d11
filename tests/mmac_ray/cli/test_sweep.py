import json
import math
import re

import pytest
import torch
from PIL import Image

from commands import invoke
from folders import (
    ONE_SEARCH,
    ONE_WORKER,
    QUICK,
    assert_records_are_whole,
    assert_same_figures,
    client,
    entries,
    outcome,
    results,
    runs,
)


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


@pytest.mark.parametrize("most", [30, pytest.param(10, marks=pytest.mark.slow)])
def test_mmac_alone_stops_both_backdoors_when_tuned_for_itself(most, built_in):
    """The aim is 10. Victims differ between processors, so the quick tier leaves room."""
    rows = results(built_in.folder).query("split == 'report' and defense == 'mmac'")
    assert len(rows.query("is_winner")) == 2
    assert rows.query("is_winner").asr.max() <= most < rows.query("is_default").asr.max()


def test_the_embedded_ray_stays_on_loopback(built_in):
    if not built_in.network.exists():
        pytest.skip("needs strace")
    addresses = set(re.findall(r'inet_(?:addr|pton)\((?:AF_INET6, )?"([^"]+)"', built_in.network.read_text()))
    assert "127.0.0.1" in addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_a_finished_study_run_again_trains_and_repairs_nothing(built_in, finished, sweep, tmp_path):
    output = sweep("--out", finished, MMAC_CACHE=tmp_path / "empty")
    assert "trained 0 victims, and ran 0 repairs" in output
    assert "Nodes:" not in output, "it needs no Ray"
    assert results(finished).equals(results(built_in.folder))
    assert_records_are_whole(finished)


@pytest.mark.slow
def test_a_damaged_victim_and_result_are_rebuilt(built_in, finished, sweep, tmp_path):
    victim, keys = next(iter(outcome(finished)["guards"].items()))
    path = finished / "store" / "victims" / f"{victim}.zip"
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    (finished / "store" / "results" / f"{keys['repair']}.zip").write_bytes(b"")
    output = sweep("--out", finished, *built_in.alone, MMAC_CACHE=tmp_path / "empty")
    assert output.count("is damaged") == 2
    assert "trained 1 victims, and ran 1 repairs" in output
    assert_same_figures(finished, built_in.folder)
    assert_records_are_whole(finished)


@pytest.mark.slow
def test_raising_trials_extends_a_study(built_in, finished, sweep):
    output = sweep("--out", finished, "--set", "search.trials=9", *built_in.alone)
    assert re.search("trained 0 victims, and ran [234] repairs", output)
    assert outcome(finished)["trials"][:-1] == outcome(built_in.folder)["trials"]
    assert_records_are_whole(finished)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("repair.steps=7", "repair.steps: was 120, is 7"),
        ("search.trials=2", "was 8, is 2"),
        ("dataset.size=12", "content of the data set"),
    ],
)
def test_any_other_change_is_refused_by_name(setting, message, finished):
    assert message in invoke("sweep", "--out", finished, "--set", setting, code=2)


def test_resources_that_cannot_be_met_are_refused_before_any_work(sweep, tmp_path):
    output = sweep("--out", tmp_path / "study", "--set", "resources.cpus_per_trial=4096", code=2)
    assert "Lower resources.cpus_per_trial" in output
    assert not (tmp_path / "study").exists()


@pytest.mark.slow
def test_a_ready_checkpoint_a_failed_attack_a_held_out_seed_and_a_baseline(backdoored, sweep, tmp_path):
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
        "resources": {"cpus_per_trainer": 2, "max_workers": 1},
        "defenses": ["mmac", "mmdf", "neural_cleanse"],
        "baselines": {"neural_cleanse": {"steps": 20, "clean_per_class": 50}},
    }
    (tmp_path / "mine.yaml").write_text(json.dumps(study))
    output = sweep("mine.yaml", *QUICK, "--set", "search.trials=2", cwd=tmp_path)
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


@pytest.mark.slow
def test_fine_pruning_and_mmdf_are_tuned_side_by_side(built_in, sweep, tmp_path):
    settings = ("defenses=[mmdf, fine_pruning]", "search={tune: all, trials: 6, early_stop: false}", "repair.steps=20")
    settings += (
        "search.spaces.mmdf={lambda_init: {uniform: [0.01, 1]}}",
        "attacks={trigger: badnet, poison_rate: 0.1}",
    )
    output = sweep("--out", tmp_path, *ONE_WORKER, *(f"--set={each}" for each in settings))
    rows, searches = results(tmp_path), outcome(tmp_path)["searches"]
    assert {name: len(search["trials"]) for name, search in searches.items()} == {"mmdf": 6, "fine_pruning": 6}
    assert set(searches["fine_pruning"]["trials"][1]["params"]) == {"tolerance", "epochs", "lr"}
    for name, search in searches.items():
        mine = rows[rows.defense == name]
        tried = mine.query("split == 'search'").set_index("trial")
        assert (tried.pacc - tried.asr).tolist() == [trial["objective"] for trial in search["trials"]]
        assert mine.query("split == 'report' and is_winner").trial.tolist() == [search["winner"]]
        assert mine.tpr.notna().all() == (name == "mmdf")
    page = (tmp_path / "report.html").read_text()
    for title in ("MMDF", "Fine-Pruning"):
        assert f"Best configuration of {title}" in output
        assert f"Default against tuned, under {title}" in page
    assert_records_are_whole(tmp_path)


@pytest.mark.slow
def test_a_long_search_logs_curves_only_for_its_first_trials_and_its_leaders(sweep, tmp_path):
    settings = ("repair.steps=2", "search.trials=30", "attacks={trigger: badnet, poison_rate: 0.1}")
    sweep("--out", tmp_path, *ONE_WORKER, *ONE_SEARCH, *(f"--set={each}" for each in settings))
    logged = {int(run.data.tags["trial"]): run.data.metrics for run in runs(client(tmp_path), "trial")}
    expected, winner = {t["number"]: t["objective"] for t in outcome(tmp_path)["trials"]}, outcome(tmp_path)["winner"]
    expected[winner] = math.nextafter(expected[winner], math.inf)  # so that it sorts before its equals
    assert {number: metrics["objective"] for number, metrics in logged.items()} == expected
    with_curves = {number for number, metrics in logged.items() if "badnet_seed_0/lambda" in metrics}
    assert {*range(24), winner} <= with_curves < set(range(30))
