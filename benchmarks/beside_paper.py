"""Our figures beside those of one of the paper's tables, which are in results/published.csv."""

import pandas as pd

from benchmarks.keep import RESULTS, Kept
from mmac.defenses import METHODS
from mmac_ray.report.table import Table, cell

PUBLISHED = pd.read_csv(RESULTS / "published.csv", comment="#")
METRICS = ("acc", "asr", "pacc")


def beside_paper(name: str, kept: list[Kept]) -> Table:
    """An attack in each column, and for each defense its ACC, ASR and PACC: ours over seeds, then the paper's mean.

    Only attacks and defenses that were measured appear. A failed attack has a column of its own. Where the files
    hold MMAC under two recipes, the default one gets rows of its own, with no figure of the paper's.
    """
    paper = PUBLISHED[PUBLISHED.table == name].set_index(["attack", "defense", "metric"])["mean"]
    recipes = {bool(each.about["repair"]) for each in kept}
    rows = pd.concat(each.rows.assign(short=len(recipes) > 1 and not each.about["repair"]) for each in kept)
    rows["short"] &= rows.defense.isin(METHODS)
    rows = rows.drop_duplicates(["victim", "defense", "short"], keep="last")

    attacks = list(dict.fromkeys([*paper.index.get_level_values("attack"), *rows.attack]))
    columns = sorted(set(zip(rows.attack, rows.attack_failed, strict=True)), key=lambda c: (attacks.index(c[0]), c[1]))
    defenses = list(dict.fromkeys([*paper.index.get_level_values("defense"), *rows.defense]))
    lines = sorted(set(zip(rows.short, rows.defense, strict=True)), key=lambda r: (r[0], defenses.index(r[1])))

    def among(rows: pd.DataFrame, attack: str, failed: bool) -> pd.DataFrame:
        return rows[(rows.attack == attack) & (rows.attack_failed == failed)]

    body = [["", "seeds", *(str(among(rows, *column).seed.nunique()) for column in columns)]]
    for short, defense in lines:
        own = rows[(rows.defense == defense) & (rows.short == short)]
        title = own.title.iloc[0] + ", short recipe" * short
        for index, metric in enumerate([*METRICS, *["fpr"] * int(own.fpr.notna().any())]):
            cells = []
            for attack, failed in columns:
                theirs = None if short else paper.get((attack, defense, metric))
                cells.append(cell(among(own, attack, failed)[metric]) + ("" if theirs is None else f" ({theirs:.1f})"))
            body.append([title * (index == 0), metric.upper(), *cells])
    return Table("", ["Defense", "", *(attack + " (failed)" * failed for attack, failed in columns)], body, 2)
