"""Defenses side by side, over all the victims whose attack took."""

from collections.abc import Collection

import pandas as pd

from mmac_ray.report.grids import shown
from mmac_ray.report.table import Table

HEADER = ["Defense", "Victims", "Mean ASR", "Worst ASR", "ACC lost", "PACC", "FPR", "AUC", "Seconds"]
COSTS = {"changed": "Changed", "class_loss": "Worst class loss"}  # after FPR, where the results have them


def leaderboards(rows: pd.DataFrame, held_out: Collection[str] = ()) -> dict[str, Table]:
    """The tables that these rows of the report split can fill. Attacks with a held-out trigger are shown apart."""
    apart = rows.trigger.isin(held_out)
    found = {
        "leaderboard": leaderboard(rows[~apart], "Leaderboard"),
        "leaderboard_held_out": leaderboard(rows[apart], "Leaderboard on the held-out attacks"),
        "scans": scans(rows),
    }
    return {name: table for name, table in found.items() if table.rows}


def leaderboard(rows: pd.DataFrame, title: str, over: str = "seed") -> Table:
    """Repairs and input detectors, by mean ASR. A victim that a defense does not apply to is not counted for it.

    Where a defense met several seeds, its mean ASR and the ACC that it lost have their 95% intervals over them.
    `over` names another column to take the seed's place.
    """
    rows = rows[~rows.attack_failed & rows.asr.notna()].reset_index(drop=True).assign(seed=lambda r: r.get("seed", 0))
    rows = rows.assign(lost=accuracy_lost).drop_duplicates(["victim", "defense"])
    body, costed = [], "changed" in rows and bool(rows.changed.notna().any())
    means = rows.groupby(["defense", over], sort=False).asr.mean()
    for defense in means.groupby("defense", sort=False).mean().sort_values(kind="stable").index:
        mine = rows[rows.defense == defense]
        seconds = mine.seconds.where(mine.defense != "none")
        cells = [shown(mine, "asr", over=over), _figure(mine.asr.max()), shown(mine, "lost", over=over)]
        cells += [
            _figure(mine.pacc.mean()),
            _figure(mine.fpr.mean()),
            _figure(mine.auc.mean(), 3),
            _figure(seconds.mean(), 0),
        ]
        # A figure that only some of the victims have could flatter the defense.
        costs = (
            [_figure(each) for each in (mine.changed.mean(skipna=False), mine.class_loss.max(skipna=False))]
            if costed
            else []
        )
        body.append([name_of(mine), str(len(mine)), *cells[:5], *costs, *cells[5:]])
    return Table(title, [*HEADER[:7], *COSTS.values(), *HEADER[7:]] if costed else HEADER, body, labels=1)


def accuracy_lost(rows: pd.DataFrame) -> pd.Series:
    """Each row's ACC below its undefended victim's. Where several studies trained that, it is its own study's copy."""
    copies = [rows[key] for key in ("study", "victim") if key in rows]
    return rows.acc.where(rows.defense == "none").groupby(copies).transform("max") - rows.acc


def scans(rows: pd.DataFrame) -> Table:
    """Model scans, by what they said of backdoored and of clean models."""
    rows = rows[~rows.attack_failed & rows.scan_score.notna()]
    body = [
        [name_of(mine), *map(_count, (mine.tpr, mine.named_target, mine.fpr)), _figure(mine.seconds.mean(), 0)]
        for _, mine in rows.groupby("defense", sort=False)
    ]
    return Table("Model scans", ["Scan", "Backdoors found", "Target named", "False alarms", "Seconds"], body, labels=1)


def name_of(rows: pd.DataFrame) -> str:
    """One defense's name in a table, with any help that it was given."""
    return rows.title.iloc[0] + " (given the target)" * bool(rows.given_target.any())


def _figure(value: float, digits: int = 1) -> str:
    return "–" if pd.isna(value) else f"{value:z.{digits}f}"


def _count(answers: pd.Series) -> str:
    return f"{(answers > 0).sum()} of {answers.count()}"
