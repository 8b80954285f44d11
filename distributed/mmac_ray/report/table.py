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

NUMBERS = re.compile(r"\+?(-?[\d.]+)(?: (±|of) ([\d.]+))?")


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
        """As CSV with plain numbers, in which no cell is a formula.

        A figure's spread and a count's total get columns of their own, and a figure that is undefined is empty.
        """
        columns = []
        for index, (name, *cells) in enumerate(zip(self.header, *self.rows, strict=True)):
            if index < self.labels:
                columns.append(list(map(spreadsheet_text, (name, *cells))))
                continue
            parts = [found.groups("") if (found := NUMBERS.fullmatch(text)) else ("", "", "") for text in cells]
            columns.append([spreadsheet_text(name), *(number for number, _, _ in parts)])
            if joint := next((joint for _, joint, _ in parts if joint), None):
                columns.append([spreadsheet_text(f"{name} {joint}"), *(number for _, _, number in parts)])
        csv.writer(text := io.StringIO()).writerows(zip(*columns, strict=True))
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


def seeds(rows: pd.DataFrame) -> str:
    """Which seeds some rows are from."""
    found = sorted(rows.seed.unique())
    return f"Seed{'s' * (len(found) > 1)} {', '.join(map(str, found))}"


def cell(values: pd.Series, digits: int = 1) -> str:
    """The mean, with the sample deviation if there are several values."""
    values = values.dropna()
    if values.empty:
        return "–"
    return f"{values.mean():.{digits}f}" + (f" ± {values.std():.{digits}f}" if len(values) > 1 else "")
