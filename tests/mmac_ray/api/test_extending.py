"""One study, taken from Python through a search, an extension and a new search."""

import re
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from ray import tune

import mmac
import mmac_ray
from commands import invoke
from folders import assert_records_are_whole, entries, outcome, quick_study, results
from mmac.guard.config_file import read_config

SEARCH = {"trials": 3, "goals": ["asr", "acc"], "space": {"lambda_init": tune.loguniform(0.01, 1), "pi": [0.9, 0.95]}}
BEGUN = {"seeds": [0, 1], "search": SEARCH, "grid": {"repair.maxima_per_class": [2]}, "splits": {"clean_per_class": 30}}
MORE = {
    "seeds": [0, 1, 2],
    "attacks": {"trigger": ["blend", "badnet"], "poison_rate": 0.1},
    "defenses": ["mmac", "mmdf", "fine_pruning"],
    "options": {"fine_pruning": {"clean_per_class": 40, "epochs": 1}},
}


@pytest.fixture(scope="module")
def study(sweep, tmp_path_factory):
    folder = tmp_path_factory.mktemp("extending") / "begun"
    return SimpleNamespace(begun=sweep.run(quick_study(**BEGUN), folder), before=folder)


@pytest.fixture(scope="module")
def longer(study, sweep):
    folder = shutil.copytree(study.before, study.before.with_name("extended"))
    return SimpleNamespace(**vars(study), extended=sweep.run(quick_study(**BEGUN | MORE), folder), after=folder)


@pytest.mark.slow
def test_a_seed_an_attack_and_a_defense_leave_every_old_row_as_it_was(longer):
    before, after = results(longer.before), results(longer.after)
    old = after[after.victim.isin(before.victim) & (after.defense != "fine_pruning")]
    pd.testing.assert_frame_equal(old.reset_index(drop=True), before, check_exact=True)
    assert outcome(longer.after)["searches"] == outcome(longer.before)["searches"]
    reported = after.query("split == 'report' and cell.isna() and (is_winner or trial.isna())")
    assert reported.groupby("defense").victim.nunique().to_dict() == dict.fromkeys(["none", *MORE["defenses"]], 6)
    assert after[~after.victim.isin(before.victim)].held_out.all()
    assert_records_are_whole(longer.after)


@pytest.mark.slow
def test_only_the_new_work_runs(longer):
    """Each entry holds its own start time, so one that was computed again would differ."""
    for kind in ("victims", "results"):
        assert entries(longer.after, kind).items() > entries(longer.before, kind).items()
    new = entries(longer.after, "results").keys() - entries(longer.before, "results").keys()
    configurations = len({0, outcome(longer.before)["winner"]})
    # A new victim is examined on two splits, gets the cell, and has each configuration fitted and graded.
    assert len(new) == 4 * (2 + 1 + 2 * configurations) + 6


@pytest.mark.slow
def test_a_later_defense_gets_the_clean_images_that_there_are_and_says_so(longer):
    notes = set(longer.extended.dataframe.query("defense == 'fine_pruning'").note)
    assert all("Given the 300 clean images that were set aside, and not the 40 a class" in note for note in notes)


def test_the_dataframe_has_the_varied_options_and_the_attacks_settings(study):
    rows = study.begun.dataframe
    assert {name for name in rows if name.startswith("config/")} == {
        "config/lambda_init",
        "config/pi",
        "config/maxima_per_class",
    }
    tried = rows.query("split == 'search' and defense == 'mmdf'")
    assert tried["config/pi"].tolist() == [trial["params"]["pi"] for trial in outcome(study.before)["trials"]]
    assert (set(rows.poison_rate), rows.target.notna().all()) == ({0.1}, True)


@pytest.mark.slow
def test_the_winner_and_the_victim_give_the_winners_row(longer):
    row = longer.extended.dataframe.query("split == 'report' and defense == 'mmdf' and is_winner").iloc[-1]
    victim, config = longer.extended.victim(row.victim), longer.extended.winner("MMDF")
    assert read_config(longer.after / "winners" / "mmdf.json") == config
    guard, (x, y) = mmac.repair(victim.model, *victim.clean, config), victim.report
    assert 100 * (guard.predict(x).label == y).double().mean().item() == pytest.approx(row.acc)
    triggered = victim.trigger(x[y != victim.target])
    assert 100 * (guard.predict(triggered).label == victim.target).double().mean().item() == pytest.approx(row.asr)
    with torch.no_grad():
        assert (victim.model(triggered).argmax(1) == victim.target).double().mean() > 0.9


def test_the_points_of_the_pareto_front_name_their_trials(study):
    front, table = study.begun.pareto_front("mmdf"), (study.before / "tables" / "pareto_mmdf.md").read_text()
    assert outcome(study.before)["winner"] in set(front.trial)
    assert list(map(int, re.findall(r"trial (\d+)", table))) == front.trial.tolist()
    assert front.asr.is_monotonic_increasing and front.acc.is_monotonic_increasing


@pytest.mark.slow
def test_several_folders_are_opened_and_compared(longer, tmp_path):
    both = mmac_ray.open(longer.before, longer.after)
    assert both.dataframe.groupby("study").victim.nunique().to_dict() == {"begun": 2, "extended": 6}
    with pytest.raises(mmac.MMACError, match="Several of these studies have mmdf"):
        both.winner("mmdf")
    assert both.winner("fine_pruning").epochs == 1
    assert re.search(r"MMDF +begun +2 .*\n +MMDF +extended +3 ", invoke("report", *both.folders, "--out", tmp_path))
    assert "| seeds |" in (tmp_path / "tables" / "differences.md").read_text()


def test_a_changed_search_is_refused_until_a_new_one_is_asked_for(study, sweep, tmp_path):
    folder = shutil.copytree(study.before, tmp_path / "study")
    changed = quick_study(**BEGUN | {"search": {"time_budget": 1e-9, "aggregate": lambda victims: -victims.asr.max()}})
    with pytest.raises(mmac.MMACError, match="--new-search"):
        sweep.run(changed, folder)
    rows = sweep.run(changed, folder, new_search=True).dataframe.query("split == 'search' and defense == 'mmdf'")
    assert [trial["objective"] for trial in outcome(folder)["trials"]] == (-rows.asr).tolist()
    assert len(rows) == 1, "the time budget leaves only the default"


def test_equal_work_in_another_study_is_reused(study, sweep, tmp_path):
    rows = sweep.run(quick_study(name="other", **BEGUN), tmp_path, MMAC_REUSE=1).dataframe
    assert entries(tmp_path, "results") == entries(study.before, "results")
    found = outcome(tmp_path)
    assert found["versions"] == {found["origin"]["version"]: len(entries(tmp_path, "results"))}
    # A victim's row has its training's seconds, and a parallel test may have put its own copy into the cache.
    apart = ["study", "run_id", "seconds"]
    pd.testing.assert_frame_equal(rows.drop(columns=apart), study.begun.dataframe.drop(columns=apart), check_exact=True)
