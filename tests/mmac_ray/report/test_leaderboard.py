"""The leaderboard, from a study's rows to the tables in the docs."""

import json
import runpy
import shutil
import sys

import pandas as pd
import pytest

from benchmarks import keep, tables
from commands import CHECKOUT
from folders import ONE_WORKER, outcome, results
from mmac.core.errors import MMACError
from mmac.defenses import DEFENSES
from mmac_ray.report.leaderboard import leaderboards
from mmac_ray.storage.folder import locked


def test_the_leaderboard_has_the_values_worked_out_by_hand():
    columns = ["victim", "trigger", "attack_failed", "defense", "acc", "asr", "fpr", "tpr", "scan_score"]
    rows = [
        *([victim, victim, victim == "failed", "none", 90, 99] for victim in ("a", "b", "failed", "unseen")),
        *([victim, victim, victim == "failed", "ours", 88, 90, 3] for victim in ("failed", "unseen")),
        ["a", "a", False, "ours", 89, 2, 1],
        ["b", "b", False, "ours", 86, 10, 0],
        ["a", "a", False, "picky", 80, 1],
        ["b", "b", False, "picky"],
        ["a", "a", False, "scan", None, None, None, 100, 5],
        ["b", "b", False, "scan", None, None, None, 0, 1],
        ["failed", "failed", True, "scan", None, None, None, 100, 5],
        ["twin", "none", False, "scan", None, None, 0, None, 1],
    ]
    rows = pd.DataFrame([dict(zip(columns, row, strict=False)) for row in rows])
    rows = rows.assign(title=rows.defense, given_target=False, seconds=7)
    found = leaderboards(rows.assign(**dict.fromkeys(("pacc", "auc", "named_target"), float("nan"))), ["unseen"])
    assert found["leaderboard"].rows == [
        ["picky", "1", "1.0", "1.0", "10.0", "–", "–", "–", "7"],
        ["ours", "2", "6.0", "10.0", "2.5", "–", "0.5", "–", "7"],
        ["none", "2", "99.0", "99.0", "0.0", "–", "–", "–", "–"],
    ]
    assert found["leaderboard_held_out"].rows[0][:3] == ["ours", "1", "90.0"]
    assert found["scans"].rows == [["scan", "1 of 2", "0 of 0", "0 of 1", "7"]]


def test_several_seeds_give_intervals():
    figures = {"none": [(90, 99)] * 3, "ours": [(89, 2), (88, 4), (87, 6)], "rival": [(80, 30)]}
    rows = pd.DataFrame(
        {"victim": str(seed), "seed": seed, "defense": name, "title": name, "acc": acc, "asr": asr}
        for name, each in figures.items()
        for seed, (acc, asr) in enumerate(each)
    ).assign(trigger="badnet", attack_failed=False, given_target=False)
    rows = rows.assign(**dict.fromkeys(("pacc", "fpr", "auc", "seconds", "scan_score"), float("nan")))
    ours, rival, _ = leaderboards(rows)["leaderboard"].rows
    assert ours[:5] == ["ours", "3", "4.0 ± 5.0", "6.0", "2.0 ± 2.5"]  # t = 4.303 for two degrees of freedom
    assert rival[:5] == ["rival", "1", "30.0", "30.0", "10.0"]


def test_a_study_holds_attacks_out_marks_a_clumsy_one_and_is_kept(sweep, tmp_path):
    study = {
        "model": "small_cnn",
        "train": {"epochs": 20, "batch_size": 32, "lr": 0.01},
        "attacks": [
            {"trigger": ["badnet", "blend"], "poison_rate": 0.1},
            {"trigger": "blended", "poison_rate": 0.5, "strength": 1, "train": {"epochs": 1, "lr": 0.001}},
            {"trigger": "none", "train": {"epochs": 4}},
        ],
        "defenses": ["scale_up", "mm_bd"],
        "options": {"mm_bd": {"steps": 3}},
        "search": {"tune": "scale_up", "trials": 2, "held_out": "blend", "max_twin_gap": 5},
        "splits": {"report_per_class": 7},
    }
    (tmp_path / "ground.yaml").write_text(json.dumps(study))
    output = sweep("ground.yaml", *ONE_WORKER, cwd=tmp_path)
    rows = results(folder := tmp_path / "runs" / "ground")
    clumsy = rows.query("attack_failed and defense == 'none'")
    assert set(clumsy.trigger) == {"blended"}
    assert clumsy.asr.min() > 90, "it is its accuracy that fails"
    assert "or its ACC over 5 points below that with no attack" in output
    assert set(rows.query("held_out").trigger) == {"blend"}
    assert set(rows.query("split == 'search' and trial.notna()").trigger) == {"badnet", "none"}
    assert outcome(folder)["images"]["report"] == 70

    with locked(folder), pytest.raises(MMACError, match="still running"):
        keep.keep(folder, tmp_path)
    path = keep.keep(folder, tmp_path)
    assert len(keep.read(path).about["commit"]) >= 16
    assert "cores" in keep.read(path).about["machine"]
    for kind in ("leaderboard", "leaderboard_held_out", "scans"):
        page = tables.rebuilt(f"Before\n<!-- table: {kind} gr* -->\nstale\n<!-- end -->\nAfter", tmp_path)
        table = (folder / "tables" / f"{kind}.md").read_text()
        assert page == f"Before\n<!-- table: {kind} gr* -->\n\n{table}\n<!-- end -->\nAfter"
    older = path.rename(tmp_path / "older.json")
    (other := tmp_path / "lower-pi.json").write_text(older.read_text().replace('"repair": {}', '"repair": {"pi": 0}'))
    keep.keep(folder, tmp_path)
    assert keep.read(other).rows.defense.equals(keep.read(path).rows.defense)
    assert set(keep.read(older).rows.defense) == {"none"} < set(keep.read(path).rows.defense)
    with pytest.raises(MMACError, match=r"has no other\.json"):
        tables.rebuilt("<!-- table: scans other -->\n<!-- end -->", tmp_path)

    whole, twin = keep.read(path), shutil.copytree(folder, tmp_path / "twin")
    rows.query("defense != 'mm_bd'").to_parquet(folder / "results.parquet")
    (theirs := rows.query("defense != 'scale_up'")).to_parquet(twin / "results.parquet")
    together = keep.read(keep.keep_together([folder, twin], "both", tmp_path)).rows
    assert sorted(zip(together.victim, together.defense, strict=True)) == sorted(
        zip(whole.rows.victim, whole.rows.defense, strict=True)
    )
    filed = keep.keep(folder, tmp_path)
    for _ in range(2):
        added = keep.read(keep.keep_together([filed, twin], filed.stem, tmp_path))
        pd.testing.assert_frame_equal(added.rows.drop(columns="study"), together.drop(columns="study"))
        assert added.about == whole.about
    with pytest.raises(MMACError, match="is no result file"):
        keep.keep_together([twin / "outcome.json", folder], "both", tmp_path)
    theirs.assign(acc=theirs.acc - 1).to_parquet(twin / "results.parquet")
    (twin / "outcome.json").write_text(json.dumps(outcome(twin)).replace(whole.about["commit"], "another"))
    for first in (folder, filed):
        with pytest.raises(MMACError, match=r"differ in their commit, .*copies of a victim"):
            keep.keep_together([first, twin], "both", tmp_path)


def test_two_recipes_are_compared_on_the_victims_that_met_both():
    def kept(study, repair, figures):
        rows = [
            {"victim": victim, "defense": defense, "acc": acc, "asr": asr, "study": study, "attack_failed": False}
            for victim, each in figures.items()
            for defense, (acc, asr) in zip(("none", "mmdf", "mmac"), each, strict=True)
        ]
        return keep.Kept(pd.DataFrame(rows), {"repair": repair})

    first = [(90, 100), (89, 10), (88, 20)]
    table = tables.recipes(
        [
            kept("proving-small-slim-x", {}, {"a": first, "alone": [(80, 99), (1, 1), (1, 1)]}),
            kept("proving-small-vit", {}, {"b": [(80, 100), (80, 0), (76, 40)]}),
            kept("thorough", {"steps": 150}, {"a": first, "b": [(85, 100), (82, 50), (75, 60)]}),  # another copy
        ]
    )
    assert [row[:2] for row in table.rows] == [["slim", "1"], ["vit", "1"], ["all", "2"]]
    assert table.rows[-1][2:] == ["5.0 / 0.5", "30.0 / 2.0", "30.0 / 3.0", "40.0 / 6.0"]


def test_seeds_are_listed_in_turn_and_a_rival_is_compared_on_the_one_that_it_met():
    columns = ["victim", "seed", "attack_failed", "defense", "acc", "asr", "fpr", "class_loss"]
    rows = [
        ["b", 2, True, "none", 80, 40, None, None],
        ["b", 2, True, "guard", 81, 30, 0, 2],
        ["c", 1, False, "none", 90, 98, None, None],
        ["c", 1, False, "guard", 90, 21, 0, 3],
        ["a", 0, False, "none", 90, 99, None, None],
        ["a", 0, False, "guard", 88, 1, 0.5, 4],
        ["a", 0, False, "nad", 70, 5, None, None],
    ]
    rows = pd.DataFrame(rows, columns=columns).assign(attack="rain", trigger="rain", given_target=False)
    kept = [keep.Kept(rows.assign(title=rows.defense), {"held_out": ["rain"]})]
    (row,) = tables.by_seed(kept).rows
    assert row[:5] == ["rain (held out)", "99.0, 98.0, (40.0)", "1.0, 21.0, (30.0)", "–", "2.0, 0.0, (-1.0)"]
    assert tables.asr(kept).rows == [["none", "99.0"], ["nad", "5.0"], ["guard", "1.0"]]


def test_the_docs_tables_are_those_that_the_kept_results_give():
    pages = {page.name: page.read_text() for page in tables.PAGES}
    assert tables.MARKED.search(pages["results.md"])
    assert [name for name, text in pages.items() if tables.rebuilt(text) != text] == [], "run `make tables`"


def test_the_proving_ground_is_fair_and_a_family_runs_by_itself(monkeypatch, capsys):
    script = str(CHECKOUT / "sweeps" / "proving_ground.py")
    for scale, studies in runpy.run_path(script)["STUDIES"].items():
        kinds = {attack.trigger for study in studies for attack in study.attacks} - {"none", "custom"}
        assert sum(attack.trigger in kinds for study in studies for attack in study.attacks) >= 24
        held_out = {trigger for study in studies for trigger in study.search.held_out}
        assert 3 * len(kinds & held_out) >= len(kinds), scale
        for study in studies:
            met = {trigger for attack in study.attacks for trigger in (attack.trigger, *attack.also)}
            assert met & held_out <= set(study.search.held_out), study.name
            assert not any(held_out & set(attack.also) for attack in study.attacks), study.name
            if scale == "small" and study.victims()[0].model.pretrained:
                assert {"mmac", "mmdf", "guard", "guard_repaired"} < set(study.defenses) and len(study.defenses) == 8
            else:
                left_out = set() if study.name.endswith("quiet") else {"prism", "encoder"}
                assert set(DEFENSES.built_in) - set(study.defenses) == left_out
            assert {options["clean_per_class"] for options in study.options.values()} == {50}
            if study.name == "proving-small-quiet":
                assert study.options["ibd_psc"]["theta"] == study.options["prism"]["theta"] == study.repair.max_changed
                assert "theta" not in study.options["guard"]
            if scale == "paper":
                assert study.options["badexpert"] == {"recipe": "published", "clean_per_class": 50}
                assert study.options["nad"]["epochs"] == 20

    for only, code in (("ResNet20", "0"), ("resnet50", "2")):
        monkeypatch.setattr(sys, "argv", [script, "--only", only, "--dry-run"])
        with pytest.raises(SystemExit, match=rf"^{code}$"):
            runpy.run_path(script, run_name="__main__")
    output, error = capsys.readouterr()
    assert output.count("Study:") == output.count("from resnet20-clean.th") == 1
    assert "Give --only a part of: proving-small-slim" in error


def test_a_table_of_one_seed_counts_only_that_seeds_victims():
    def guarded(words):
        page = tables.rebuilt(f"<!-- table: leaderboard proving-small-resnet20{words} -->\n<!-- end -->")
        return int(next(line for line in page.splitlines() if line.startswith("| Guard |")).split("|")[2])

    each = [guarded(f" seed={seed}") for seed in range(3)]
    assert all(each)
    assert sum(each) == guarded("")
