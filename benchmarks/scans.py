"""The docs' tables of model scans, over many result files."""

import math

import pandas as pd

from benchmarks.keep import Kept
from mmac.cli.scan_command import LIKELY
from mmac_ray.report.leaderboard import scans
from mmac_ray.report.table import Table


def _scanned(kept: list[Kept]) -> pd.DataFrame:
    return pd.concat(each.rows for each in kept).query("~attack_failed").dropna(subset="scan_score")


def shared(kept: list[Kept]) -> Table:
    """A scan in each row, on the victims that all of them met."""
    rows = _scanned(kept)
    return scans(rows[rows.groupby("victim").defense.transform("nunique") == rows.defense.nunique()])


def by_family(kept: list[Kept]) -> Table:
    """A family in each row: our scan's record, and how many targets it names when it says "likely"."""
    rows = _scanned(kept).query("defense == 'scan'")
    families = rows.study.str.extract(r"^(?:scan|proving-small|guard)-(\w+)", expand=False)
    body = []
    for family, own in [*rows.groupby(families.to_numpy()), ("all", rows)]:
        aimed, clean = own.dropna(subset="tpr"), own.dropna(subset="fpr")
        named = (aimed.tpr > 0) & (aimed.named_target != 0)
        likely = named & (aimed.scan_score >= -math.log10(LIKELY))
        counts = [str(each.sum()) for each in (named, likely, (aimed.tpr > 0) & ~named)]
        body.append([str(family), str(len(aimed)), *counts, f"{(clean.fpr > 0).sum()} of {len(clean)}"])
    return Table("", ["Family", "Backdoors", "Target named", "As likely", "Wrong class", "False alarms"], body, 1)
