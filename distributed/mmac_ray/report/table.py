"""A table, and its export to Markdown, CSV and LaTeX. Users' text stays text in each."""

import csv
import io
import re
from dataclasses import dataclass

import pandas as pd

from mmac.core.files import spreadsheet_text

LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "]": "{]}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$", "β": r"$\beta$", "–": "--"},
    **{"Δ": r"$\Delta$", "×": r"$\times$"},
}


@dataclass(frozen=True)
class Table:
    """Formatted cells. The first `labels` columns are words, and the rest figures."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int
    caption: str = ""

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
