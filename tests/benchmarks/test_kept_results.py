"""Where the figures in results/ come from."""

import subprocess

import pandas as pd
import pytest

from benchmarks import keep, tables
from commands import CHECKOUT

COMPARISONS = {"over_attacks", "over_held_out_attacks", "asr", "headline"}


def git(*words):
    return subprocess.run(["git", "-C", CHECKOUT, *words], capture_output=True, text=True).stdout.split()


def test_every_result_file_names_a_commit_in_the_history():
    if git("rev-parse", "--is-shallow-repository") != ["false"]:
        pytest.skip("needs the project's history, which this copy lacks")
    history = set(git("rev-list", "HEAD"))
    paths = [path for path in keep.RESULTS.rglob("*.json") if path.parent.name != "gpu"]
    assert paths
    assert [path.name for path in paths if keep.read(path).about["commit"] not in history] == []


def test_defenses_that_the_docs_compare_on_a_victim_come_from_one_file():
    markers = [found.group(2, 3) for page in tables.PAGES for found in tables.MARKED.finditer(page.read_text())]
    compared = {files for kind, files in markers if kind in COMPARISONS}
    assert compared
    for files in compared:
        rows = pd.concat(each.rows for each in tables.sources(files))
        assert rows.groupby("victim").study.nunique().max() == 1, f"{files}: join them with benchmarks.keep --together"
