"""A study's tables: the paper's, the terminal's summary, and what each search bought."""

import pandas as pd

from mmac.core.aliases import moved_names
from mmac.defenses import FAMILIES
from mmac_ray.report import adaptive, grids, pareto
from mmac_ray.report.findings import Findings
from mmac_ray.report.leaderboard import COSTS, leaderboards, name_of
from mmac_ray.report.table import Table, cell

__getattr__ = moved_names(__name__)

MAPPINGS = {
    "all2one": "every class to the target",
    "one2one": "one class to the target",
    "all2all": "each class to the next",
}


def _defenses(rows: pd.DataFrame) -> list[str]:
    """In the paper's order: undefended, the others, its own methods, and then ours."""
    order = {"none": -1} | {
        name: rank for rank, name in enumerate((name for each in FAMILIES for name in each.members), 1)
    }
    return sorted(rows.defense.unique(), key=lambda name: order.get(name, 0))


def _metrics(rows: pd.DataFrame) -> list[str]:
    """What one defense is graded by: a classifier's three figures, and whatever else it has."""
    more = [metric for metric in ("fpr", "tpr", "auc", "named_target", *COSTS) if rows[metric].notna().any()]
    return more if rows.scan_score.notna().any() else ["acc", "asr", "pacc", *more]


def _columns(rows: pd.DataFrame) -> list[str]:
    """The grid's order, but with values of β rising."""
    return list(rows.sort_values("beta", kind="stable", na_position="first").column.unique())


def paper_table(rows: pd.DataFrame, title: str) -> Table:
    """A defense and metric in each row, an attack in each column."""
    columns = _columns(rows)
    body = [["Seeds", "n", *(str(rows[rows.column == column].victim.nunique()) for column in columns)]]
    for defense in _defenses(rows):
        mine = rows[rows.defense == defense]
        for metric in _metrics(mine):
            cells = [_cell(mine[mine.column == column], metric) for column in columns]
            body.append([name_of(mine), _label(metric), *cells])
    return Table(title, ["Defense", "Metric", *columns], body, labels=2)


def summary_table(findings: Findings) -> Table:
    """An attack and defense in each row: narrow enough for a terminal."""
    rows, body = findings.reported(), []
    metrics = ["acc", "asr", "pacc", "fpr", *["changed"] * bool(rows.changed.notna().any()), "tpr"]
    for column in _columns(rows):
        for defense in _defenses(rows):
            mine = rows[(rows.column == column) & (rows.defense == defense)]
            figures = [cell(mine[metric]) for metric in metrics]
            body.append([column, findings.titles[defense], str(len(mine)), *figures])
    return Table("Report split, in percent", ["Attack", "Defense", "n", *map(_label, metrics)], body, labels=2)


def tuning_table(findings: Findings, search: str | None = None) -> Table:
    """What a search bought, on the report split; the first, unless one is named."""
    name = search or next(iter(findings.searches))
    rows = findings.rows[(findings.rows.split == "report") & (findings.rows["search"] == name)]
    rows = rows[rows.in_grid]
    defense = name if name in set(rows.defense) or rows.empty else rows.defense.iloc[0]
    rows = rows[rows.defense == defense]
    both = {"default": rows[rows.is_default], "tuned": rows[rows.is_winner]}
    pairs = [(metric, which) for metric in _metrics(rows)[:3] for which in both]
    body = [
        [column, *(cell(both[which][both[which].column == column][metric]) for metric, which in pairs)]
        for column in _columns(findings.reported())
    ]
    header = ["Attack", *(f"{_label(metric)}, {which}" for metric, which in pairs)]
    return Table(f"Default against tuned, under {findings.titles[defense]}", header, body, labels=1)


def attack_table(findings: Findings) -> Table:
    """What each attack is."""
    rows, body = findings.rows[findings.rows.in_grid].drop_duplicates("victim").sort_values("seed", kind="stable"), []
    for attack, own in rows[rows.trigger != "none"].groupby("attack", sort=False):
        first = own.iloc[0]
        targets = ", ".join(f"{target:.0f}" for target in own.target.dropna()) or "–"
        settings = ("–" if pd.isna(value) else f"{value:.3g}" for value in (100 * first.poison_rate, first.strength))
        body.append([str(attack), first.trigger, MAPPINGS.get(first.mapping, first.mapping), targets, *settings])
    return Table("Attacks", ["Attack", "Trigger", "Sends", "Target, by seed", "Poisoned, %", "Strength"], body, 4)


def tables(findings: Findings) -> dict[str, Table]:
    """The report's tables, by the name of their files."""
    rows = findings.reported()
    found = {"attacks": attacks} if (attacks := attack_table(findings)).rows else {}
    found |= leaderboards(rows, findings.study.search.held_out)
    found["results"] = paper_table(rows, "All seeds" if len(findings.study.seeds) > 1 else "Results")
    if findings.study.held_out_seed is not None:
        title = f"Seed {findings.study.held_out_seed} alone, which the search never saw"
        found["held_out"] = paper_table(rows[rows.seed == findings.study.held_out_seed], title)
    for index, (name, search) in enumerate(findings.searches.items()):
        if len(search["trials"]) > 1 and (rows["search"] == name).any():
            found[f"tuning_{name}" if index else "tuning"] = tuning_table(findings, name)
    return found | study_tables(findings)


def study_tables(findings: Findings) -> dict[str, Table]:
    """The tables that answer a study's own question: its grids, its Pareto fronts and its curve over β."""
    found = {f"grid_{index}": grids.table(each) for index, each in enumerate(grids.grid_rows(findings), 1)}
    found |= {f"pareto_{name}": pareto.table(findings, name) for name in findings.searches}
    found["adaptive"] = adaptive.table(adaptive.curve(findings.rows, findings.study))
    return {name: table for name, table in found.items() if table.rows}


def _cell(rows: pd.DataFrame, metric: str) -> str:
    if len(rows) and rows.acc.isna().all() and rows.scan_score.isna().all():
        return "does not apply"
    return cell(rows[metric], 3 if metric == "auc" else 1)


def _label(metric: str) -> str:
    return (COSTS | {"named_target": "Target named"}).get(metric, metric.upper())
