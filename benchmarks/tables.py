"""python -m benchmarks.tables: rebuild the marked tables of the README and the docs from results/.

A table stands between `<!-- table: KIND FILES -->` and `<!-- end -->`. FILES are patterns of names in results/.
"""

import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from benchmarks.keep import RESULTS, Kept, read
from mmac.cli.errors import friendly
from mmac.core.errors import MMACError, suggestion
from mmac.core.files import write_atomically
from mmac_ray.report.leaderboard import leaderboards, name_of
from mmac_ray.report.table import Table, cell

ROOT = RESULTS.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MARKED = re.compile(r"(<!-- table: (\S+) (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def _board(name: str) -> Callable[[list[Kept]], Table]:
    def table(kept: list[Kept]) -> Table:
        return leaderboards(pd.concat(each.rows for each in kept), kept[0].about["held_out"])[name]

    return table


def victims(kept: list[Kept]) -> Table:
    """A victim in each row: its own figures, and the ASR that each of the paper's methods leaves."""
    body = []
    for rows, about in kept:
        for _, own in rows.groupby("victim", sort=False):
            first, of = own.iloc[0], {name: own[own.defense == name] for name in ("none", "mmac", "mmdf")}
            marks = ["held out"] * (first.trigger in about["held_out"]) + ["attack failed"] * int(first.attack_failed)
            attack = first.attack + f" ({', '.join(marks)})" * bool(marks)
            figures = [of["none"].acc, of["none"].asr, of["mmac"].asr, of["mmdf"].asr, of["mmdf"].acc, of["mmdf"].fpr]
            body.append([first.study.removeprefix("proving-small-"), attack, *map(cell, figures)])
    return Table("", ["Study", "Attack", "ACC", "ASR", "MMAC's ASR", "MMDF's ASR", "its ACC", "its FPR"], body, 2)


def asr(kept: list[Kept]) -> Table:
    """A defense in each row, from the highest mean ASR down, and an attack that took in each column."""
    rows = pd.concat(each.rows for each in kept).query("~attack_failed").dropna(subset="asr")
    attacks = list(rows.attack.unique())
    body = [
        [name_of(mine), *(cell(mine[mine.attack == attack].asr) for attack in attacks)]
        for _, mine in sorted(rows.groupby("defense"), key=lambda group: (group[0] != "none", -group[1].asr.mean()))
    ]
    return Table("", ["Defense", *attacks], body, 1)


KINDS: dict[str, Callable[[list[Kept]], Table]] = {
    **{name: _board(name) for name in ("leaderboard", "leaderboard_held_out", "scans")},
    "victims": victims,
    "asr": asr,
}


def rebuilt(text: str, results: Path = RESULTS) -> str:
    """A page with each marked table as the results give it."""

    def table(found: re.Match[str]) -> str:
        start, kind, patterns, end = found.groups()
        if kind not in KINDS:
            raise MMACError(f"There is no kind of table '{kind}'. {suggestion(kind, KINDS)}")
        kept: list[Kept] = []
        for pattern in patterns.split():
            if not (paths := sorted(results.glob(f"{pattern}.json"))):
                raise MMACError(f"{results} has no {pattern}.json. Run that study, and keep it with benchmarks.keep.")
            kept += map(read, paths)
        return f"{start}\n{KINDS[kind](kept).markdown()}\n{end}"

    return MARKED.sub(table, text)


if __name__ == "__main__":
    with friendly():
        for page in PAGES:
            if (new := rebuilt(old := page.read_text())) != old:
                write_atomically(page, new)
                print(f"Rewrote {page.relative_to(ROOT)}")
