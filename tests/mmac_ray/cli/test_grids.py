"""A grid that is watched, killed and resumed, beside one that runs unbroken."""

import re
from types import SimpleNamespace

import pandas as pd
import pytest
from scipy import stats

from benchmarks import keep, tables
from commands import BIN, background, invoke, wait_for
from folders import assert_records_are_whole, entries, quick_study, results

GRID = {"repair.pi": [0.9, 0.99], "splits.clean_per_class": [10, 50]}


@pytest.fixture(scope="module")
def grid(sweep, tmp_path_factory):
    home, study = tmp_path_factory.mktemp("grid"), quick_study(grid=GRID, seeds=[0, 1], resources={"max_workers": 1})
    (file := home / "grid.yaml").write_text(study.model_dump_json(exclude_unset=True))
    return SimpleNamespace(file=file, folder=home / "unbroken", output=sweep(file, "--out", home / "unbroken"))


@pytest.fixture(scope="module")
def killed(grid, sweep):
    file, home = grid.file, grid.file.parent
    seen = SimpleNamespace(folder=home / "killed")
    with (
        sweep.reached() as address,
        background(home / "log", BIN / "mmac", "sweep", file, "--out", seen.folder, "--address", address) as driver,
    ):
        wait_for(
            lambda: (seen.folder / "partial" / "outcome.json").exists() and len(entries(seen.folder, "results")) > 5
        )
        driver.suspend()
        seen.running, seen.report = invoke("status", seen.folder), invoke("report", seen.folder)
    seen.status, seen.stored = invoke("status", seen.folder), entries(seen.folder, "results")
    sweep(file, "--out", seen.folder)
    return seen


@pytest.mark.slow
def test_a_killed_and_resumed_grid_gives_the_rows_of_an_unbroken_one(grid, killed):
    resumed, unbroken = (results(each).drop(columns=["seconds", "run_id"]) for each in (killed.folder, grid.folder))
    pd.testing.assert_frame_equal(resumed, unbroken, check_exact=True)
    assert killed.stored.items() < entries(killed.folder, "results").items()
    assert_records_are_whole(killed.folder)


def test_every_cell_meets_every_victim_on_the_report_split(grid):
    cells = results(grid.folder).dropna(subset="cell")
    assert set(cells.split) == {"report"}
    assert cells.groupby(["defense", "config/pi", "config/clean_per_class"]).seed.agg(list).tolist() == [[0, 1]] * 8
    assert cells.query("defense == 'mmdf'").groupby("victim").triggered_score.nunique().min() > 1, "cells differ"


def test_the_report_has_a_heat_map_and_intervals_over_seeds(grid):
    rows = results(grid.folder).query("defense == 'mmdf' and `config/pi` == 0.9 and `config/clean_per_class` == 10")
    low, high = stats.ttest_1samp(rows.acc, 0).confidence_interval()
    line = f"| MMDF | 0.9 | 10 | 2 | {rows.acc.mean():.1f} ± {(high - low) / 2:.1f} |"
    assert line in (grid.folder / "tables" / "grid_1.md").read_text()
    own = results(grid.folder).query("defense == 'mmdf' and split == 'report' and is_default")
    low, high = stats.ttest_rel(rows.sort_values("seed").acc, own.sort_values("seed").acc).confidence_interval()
    (whole,) = (each for each in (grid.folder / "tables" / "grid_1.md").read_text().splitlines() if line in each)
    assert f"| {rows.acc.mean() - own.acc.mean():+z.1f} ± {(high - low) / 2:.1f} |" in whole
    assert "The effect of pi and clean_per_class" in (grid.folder / "report.html").read_text()
    assert "Grid over pi × clean_per_class" in grid.output
    assert "Best configuration" not in grid.output
    assert "and 0 baselines. Its grids took 8 more." in grid.output


def test_a_kept_grid_gives_each_cells_change_from_the_studys_own_configuration(grid, tmp_path):
    kept, rows = keep.read(keep.keep(grid.folder, tmp_path)), results(grid.folder).query("split == 'report'")
    assert (len(kept.rows), len(kept.cells)) == (2 * 3, 2 * 2 * 4)
    mmac = rows.query("defense == 'mmac'")
    change = mmac.query("`config/pi` == 0.99 and `config/clean_per_class` == 50").asr.mean()
    change -= mmac.query("cell.isna()").asr.mean()
    (line,) = (line for line in tables.grids([kept]).rows if line[0] == "pi = 0.99")
    assert line[2].startswith(f"{change:+z.1f} ± ")


@pytest.mark.slow
def test_a_study_can_be_watched_while_it_runs(killed):
    assert re.match(r"quick: running\n\d of 2 victims, .* \d+ of \d+ evaluations; \S+ spent, .* left", killed.running)
    assert "This study has not ended" in killed.report
    assert re.match(r"(?s)quick: killed.*run the same command to resume", killed.status)
    assert invoke("status", killed.folder).startswith("quick: finished\n2 of 2 victims")
    assert not (killed.folder / "partial").exists()
    assert "The study has finished: 2 of 2 victims" in (killed.folder / "study.log").read_text()
    assert "Give a study's folder" in invoke("status", killed.folder / "store", code=2)
