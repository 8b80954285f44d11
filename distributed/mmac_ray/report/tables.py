"""The paper's table, and its export to Markdown, CSV and LaTeX. Users' text stays text in each."""

import csv
import io
import re
from dataclasses import dataclass

import pandas as pd

from mmac.cli_output import spreadsheet_text
from mmac_ray.report.findings import DEFENSE_NAMES, Findings

LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "]": "{]}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$", "β": r"$\beta$", "–": "--"},
}


@dataclass(frozen=True)
class Table:
    """Formatted cells. The first `labels` columns are words, and the rest figures."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int

    def markdown(self) -> str:
        """As a GitHub table."""
        rule = ["---"] * self.labels + ["---:"] * (len(self.header) - self.labels)
        lines = [
            [re.sub(r"([\\|`*_\[\]<>&$~])", r"\\\1", " ".join(c.split())) for c in row]
            for row in [self.header, *self.rows]
        ]
        return "".join(f"| {' | '.join(line)} |\n" for line in [lines[0], rule, *lines[1:]])

    def csv(self) -> str:
        """As CSV in which no cell is a formula."""
        text = io.StringIO()
        csv.writer(text).writerows([spreadsheet_text(cell) for cell in row] for row in [self.header, *self.rows])
        return text.getvalue()

    def latex(self) -> str:
        """As a booktabs tabular."""
        head, *body = (
            " & ".join("".join(LATEX.get(c, c) for c in " ".join(cell.split())) for cell in row) + r" \\"
            for row in [self.header, *self.rows]
        )
        columns = "l" * self.labels + "r" * (len(self.header) - self.labels)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule"]
        return "\n".join([*lines, r"\end{tabular}", ""])


def cell(values: pd.Series, digits: int = 1) -> str:
    """The mean, with the sample deviation if there are several values."""
    values = values.dropna()
    if values.empty:
        return "–"
    return f"{values.mean():.{digits}f}" + (f" ± {values.std():.{digits}f}" if len(values) > 1 else "")


def _defenses(rows: pd.DataFrame) -> list[str]:
    """In the paper's order: undefended, the baselines, then ours."""
    return sorted(rows.defense.unique(), key=lambda name: {"none": 0, "mmac": 2, "mmdf": 3}.get(name, 1))


def _name(rows: pd.DataFrame, defense: str) -> str:
    told = rows[rows.defense == defense].note.dropna().str.contains("given the target").any()
    return DEFENSE_NAMES.get(defense, defense) + " (given the target)" * bool(told)


def _columns(rows: pd.DataFrame) -> list[str]:
    """The grid's order, but with values of β rising."""
    return list(rows.sort_values("beta", kind="stable", na_position="first").column.unique())


def paper_table(rows: pd.DataFrame, title: str) -> Table:
    """A defense and metric in each row, an attack in each column."""
    columns = _columns(rows)
    body = [["Seeds", "n", *(str(rows[rows.column == column].victim.nunique()) for column in columns)]]
    for defense in _defenses(rows):
        mine = rows[rows.defense == defense]
        for metric in ("acc", "asr", "pacc", *(("fpr", "auc") if defense == "mmdf" else ())):
            cells = [cell(mine[mine.column == column][metric], 3 if metric == "auc" else 1) for column in columns]
            body.append([_name(rows, defense), metric.upper(), *cells])
    return Table(title, ["Defense", "Metric", *columns], body, labels=2)


def summary_table(findings: Findings) -> Table:
    """An attack and defense in each row: narrow enough for a terminal."""
    rows, body = findings.reported(), []
    for column in _columns(rows):
        for defense in _defenses(rows):
            mine = rows[(rows.column == column) & (rows.defense == defense)]
            figures = [cell(mine[metric]) for metric in ("acc", "asr", "pacc", "fpr")]
            body.append([column, DEFENSE_NAMES.get(defense, defense), str(len(mine)), *figures])
    return Table("Report split, in percent", ["Attack", "Defense", "n", "ACC", "ASR", "PACC", "FPR"], body, labels=2)


def tuning_table(findings: Findings) -> Table:
    """What the search bought, on the report split."""
    defense = findings.study.search.objective
    both = {"default": findings.reported("is_default"), "tuned": findings.reported()}
    pairs = [(metric, name) for metric in ("acc", "asr", "pacc") for name in both]
    body = [
        [
            column,
            *(
                cell(
                    both[name].query(
                        "column == @column and defense == @defense", local_dict={"column": column, "defense": defense}
                    )[metric]
                )
                for metric, name in pairs
            ),
        ]
        for column in _columns(both["tuned"])
    ]
    header = ["Attack", *(f"{metric.upper()}, {name}" for metric, name in pairs)]
    return Table(f"Default against tuned, under {DEFENSE_NAMES[defense]}", header, body, labels=1)


def tables(findings: Findings) -> dict[str, Table]:
    """The report's tables, by the name of their files."""
    rows = findings.reported()
    found = {"results": paper_table(rows, "All seeds" if len(findings.study.seeds) > 1 else "Results")}
    if findings.study.held_out_seed is not None:
        title = f"Seed {findings.study.held_out_seed} alone, which the search never saw"
        found["held_out"] = paper_table(rows[rows.held_out], title)
    if len(findings.outcome["trials"]) > 1:
        found["tuning"] = tuning_table(findings)
    return found
