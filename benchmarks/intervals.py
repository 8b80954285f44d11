"""The docs' leaderboards, with intervals over attacks, which a defense that met only one seed has too."""

import pandas as pd

from benchmarks.keep import Kept
from mmac_ray.report.grids import shown
from mmac_ray.report.leaderboard import leaderboard, name_of
from mmac_ray.report.table import Table

UNIT = "family and attack"


def over_attacks(kept: list[Kept], held_out: bool = False) -> Table:
    """The leaderboard, in which each attack's seeds are averaged first, with each defense's ASR less the guard's.

    That difference is taken on each attack and seed that both met, whichever file has them.
    """
    rows = pd.concat([each.rows[each.rows.trigger.isin(each.about["held_out"]) == held_out] for each in kept])
    rows = rows[~rows.attack_failed & rows.asr.notna()].reset_index(drop=True)
    guard = rows[["study", "asr"]].where(rows.defense == "guard").groupby(rows.victim).transform("first")
    rows = rows.assign(**{UNIT: guard.study.fillna(rows.study) + " " + rows.attack}, above=rows.asr - guard.asr)
    rivals = rows[rows.defense != "guard"].drop_duplicates(["victim", "defense"])
    above = {name_of(own): shown(own, "above", "+", UNIT) for _, own in rivals.groupby("defense")}
    board = leaderboard(rows, "", UNIT)
    place = board.header.index("Mean ASR") + 1
    header = [*board.header[:place], "Above the guard", *board.header[place:]]
    return Table("", header, [[*row[:place], above.get(row[0], "–"), *row[place:]] for row in board.rows], 1)
