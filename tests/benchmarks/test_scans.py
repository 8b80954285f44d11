"""The docs' tables of model scans."""

import pandas as pd

from benchmarks import keep, scans

COLUMNS = ["study", "victim", "defense", "scan_score", "tpr", "named_target", "fpr"]
ROWS = [
    ["scan-quiet", "clear", "scan", 3, 100, 100, None],
    ["scan-quiet", "faint", "scan", 0.8, 100, 100, None],
    ["scan-quiet", "misnamed", "scan", 2, 100, 0, None],
    ["scan-digits", "missed", "scan", 0, 0, 0, None],
    ["scan-digits-clean", "twin", "scan", 0.9, None, None, 100],
    ["proving-small-quiet", "clear", "ban", 1, 0, 0, None],
]


def kept():
    rows = pd.DataFrame(ROWS, columns=COLUMNS)
    return [keep.Kept(rows.assign(title=rows.defense, attack_failed=False, given_target=False, seconds=1), {})]


def test_an_alarm_counts_by_its_class_and_its_strength():
    assert scans.by_family(kept()).rows == [
        ["digits", "1", "0", "0", "0", "1 of 1"],
        ["quiet", "3", "2", "1", "1", "0 of 0"],
        ["all", "4", "2", "1", "1", "1 of 1"],
    ]


def test_scans_are_compared_on_the_victims_that_all_met():
    assert [row[:3] for row in scans.shared(kept()).rows] == [["scan", "1 of 1", "1 of 1"], ["ban", "0 of 1", "0 of 1"]]
