"""The guard of one commit beside that of another, on the victims that both met."""

from collections.abc import Callable

import pandas as pd

from benchmarks.keep import Kept
from mmac_ray.report.leaderboard import accuracy_lost
from mmac_ray.report.table import Table

# Each column's defense, figure and summary.
COLUMNS = {
    "Mean ASR": ("guard", "asr", "mean"),
    "Worst ASR": ("guard", "asr", "max"),
    "ACC lost": ("guard", "lost", "mean"),
    "Most ACC lost": ("guard", "lost", "max"),
    "Changed": ("guard", "changed", "mean"),
    "Worst class loss": ("guard", "class_loss", "max"),
    "Repaired model's ASR": ("guard_repaired", "asr", "mean"),
    "Its ACC lost": ("guard_repaired", "lost", "mean"),
}


def table(kept: list[Kept], family: Callable[[str], str]) -> Table:
    """A family in each row. A cell has the figure of the files from the first one's commit, and then the others'.

    The backdoored victims whose attack took in both count. The held-out attacks and the clean twins have a row each.
    """
    first = kept[0].about["commit"]
    rows = pd.concat(
        each.rows.assign(
            lost=accuracy_lost,
            first=each.about["commit"] == first,
            held_out=each.rows.trigger.isin(each.about["held_out"]),
        )
        for each in kept
    ).query("defense in ('guard', 'guard_repaired') and ~attack_failed")
    rows = rows.drop_duplicates(["victim", "defense", "first"])
    rows = rows[rows.groupby("victim")["first"].transform("nunique") == 2]
    attacked = rows[rows.asr.notna()]
    groups = [*attacked.groupby(attacked.study.map(family).to_numpy(), sort=False), ("all", attacked)]
    groups += [("held out", attacked[attacked.held_out]), ("clean twins", rows[rows.asr.isna()])]

    def cell(own: pd.DataFrame, defense: str, figure: str, summary: str) -> str:
        values = own[own.defense == defense].groupby("first")[figure].agg(summary)
        return "–" if values.isna().any() else f"{values[True]:z.1f} / {values[False]:z.1f}"

    body = [
        [str(name), str(own.victim.nunique()), *(cell(own, *column) for column in COLUMNS.values())]
        for name, own in groups
        if len(own)
    ]
    return Table("", ["Family", "Victims", *COLUMNS], body, 1)
