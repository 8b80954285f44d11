"""Tables of the measurements that have no study file in results/, with the paper's means in brackets."""

import pandas as pd

from benchmarks.beside_paper import PUBLISHED
from benchmarks.keep import RESULTS
from mmac_ray.report.table import Table
from mmac_ray.study.defense_specs import title

COPIED = pd.read_csv(RESULTS / "copied.csv", comment="#", dtype=str, keep_default_na=False)


def copied(*names: str) -> Table:
    """Some tables of results/copied.csv side by side, with a column for each attack. A lone one has one a metric."""
    rows = COPIED[COPIED.table.isin(names)].merge(PUBLISHED, "left", list(COPIED.columns[:4]), suffixes=("", "_paper"))
    spread = ("±" + rows.deviation).where(rows.deviation != "", "")
    rows["cell"] = rows["mean"] + spread + rows.mean_paper.map(lambda mean: "" if pd.isna(mean) else f" ({mean:.1f})")
    rows["column"], rows["metric"] = rows.table if len(names) > 1 else rows.attack, rows.metric.str.upper()
    if rows.column.nunique() == 1:
        rows = rows.assign(column=rows.metric, metric="")
    columns, body = list(rows.column.unique()), []
    for defense, own in rows.groupby("defense", sort=False):
        for index, (metric, line) in enumerate(own.groupby("metric", sort=False)):
            cells = dict(zip(line.column, line.cell, strict=True))
            body.append([_title(str(defense)) * (index == 0), str(metric), *(cells.get(c, "–") for c in columns)])
    if not rows.metric.any():
        return Table("", ["Defense", *columns], [[line[0], *line[2:]] for line in body], 1)
    return Table("", ["Defense", "", *columns], body, 2)


def _title(defense: str) -> str:
    name, _, recipe = defense.partition(" ")
    return ("Undefended" if name == "none" else title(name)) + f", {recipe}" * bool(recipe)
