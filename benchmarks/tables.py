"""python -m benchmarks.tables: rebuild the marked tables of the README and the docs from results/.

A table stands between `<!-- table: KIND FILES -->` and `<!-- end -->`. FILES are patterns of names in results/.
A last word `seed=N` leaves out the other seeds, for a comparison with defenses that met only that one.
For a kind in `OTHER_KINDS`, they are that function's arguments.
"""

import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks import budgets, harmless, intervals, reference, reruns, scans
from benchmarks.beside_paper import PUBLISHED, beside_paper
from benchmarks.copied import copied
from benchmarks.keep import RESULTS, Kept, read
from mmac.cli.errors import friendly
from mmac.core.errors import MMACError, suggestion
from mmac.core.files import write_atomically
from mmac.defenses import METHODS
from mmac_ray.report.grids import shown, with_changes
from mmac_ray.report.leaderboard import COSTS, accuracy_lost, leaderboard, leaderboards, name_of
from mmac_ray.report.table import Table, cell

ROOT = RESULTS.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WHOSE = {"guard": "ours", "guard_repaired": "ours", "mmdf": "the paper's", "mmac": "the paper's"}
MARKED = re.compile(r"(<!-- table: (\S+) (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def _board(name: str) -> Callable[[list[Kept]], Table]:
    def table(kept: list[Kept]) -> Table:
        return leaderboards(pd.concat(each.rows for each in kept), kept[0].about["held_out"])[name]

    return table


def victims(kept: list[Kept]) -> Table:
    """A victim in each row: its own figures, and those under MMDF, the guard and its repaired model.

    Where several studies trained a victim, its own figures are those of the copy that the guard was given.
    """
    rows, body = pd.concat(each.rows for each in kept), []
    costs = {"fpr": "Guard's FPR"} | (COSTS if rows[rows.defense == "guard"].changed.notna().any() else {})
    held_out = {trigger for each in kept for trigger in each.about["held_out"]}
    for _, own in rows.groupby("victim", sort=False):
        guarded = own.study.isin(own.study[own.defense == "guard"])
        ordered = pd.concat([own[guarded], own[~guarded]])
        of = {name: ordered[ordered.defense == name].head(1) for name in ("none", "mmdf", "guard", "guard_repaired")}
        first = ordered.iloc[0]
        marks = ["held out"] * (first.trigger in held_out) + ["attack failed"] * int(first.attack_failed)
        cells = [" / ".join(cell(mine[figure]) for figure in ("acc", "asr")) for mine in of.values()]
        family = _family(first.study)
        body.append(
            [
                family,
                first.attack + f" ({', '.join(marks)})" * bool(marks),
                *cells,
                *(cell(of["guard"][name]) for name in costs),
            ]
        )
    return Table("", ["Victims", "Attack", "Undefended", "MMDF", "Guard", "Repaired model", *costs.values()], body, 2)


def seeds(kept: list[Kept]) -> Table:
    """An attack in each row: the means over its seeds, and how far the guard's ACC is below MMDF's for each."""
    rows, body = pd.concat(each.rows for each in kept).query("~attack_failed"), []
    names = ("none", "mmdf", "guard", "guard_repaired")
    for attack, own in rows.groupby("attack", sort=False):
        acc, asr = (own.pivot_table(figure, "seed", "defense") for figure in ("acc", "asr"))
        means = [f"{acc[name].mean():.1f} / {asr[name].mean():.1f}" for name in names]
        gaps = ", ".join(f"{gap:z.1f}" for gap in acc.mmdf - acc.guard)
        body.append([str(attack), *means, f"{asr.guard.max():.1f}", gaps])
    header = ["Attack", "Undefended", "MMDF", "Guard", "Repaired model", "Guard's worst ASR", "Its ACC below MMDF's"]
    return Table("", header, body, 1)


def by_seed(kept: list[Kept]) -> Table:
    """An attack in each row: the guard's figures on each seed in turn. Brackets mark a victim whose attack failed."""
    rows, body = pd.concat(each.rows for each in kept).sort_values("seed", kind="stable", ignore_index=True), []
    rows = rows.assign(lost=accuracy_lost)
    columns = {
        "Undefended ASR": ("none", "asr"),
        "Guard's ASR": ("guard", "asr"),
        "Repaired model's ASR": ("guard_repaired", "asr"),
        "Guard's ACC lost": ("guard", "lost"),
        "Its FPR": ("guard", "fpr"),
        "Its worst class loss": ("guard", "class_loss"),
    }

    def listed(mine: pd.DataFrame, figure: str) -> str:
        values = mine.dropna(subset=figure)[[figure, "attack_failed"]].itertuples(index=False)
        return ", ".join(f"({value:z.1f})" if failed else f"{value:z.1f}" for value, failed in values) or "–"

    for attack, own in rows.groupby("attack", sort=False):
        mark = " (held out)" * (own.trigger.iloc[0] in kept[0].about["held_out"])
        body.append([f"{attack}{mark}", *(listed(own[own.defense == name], m) for name, m in columns.values())])
    return Table("", ["Attack", *columns], body, 1)


def recipes(kept: list[Kept]) -> Table:
    """A family in each row: mean ASR / ACC lost under the default recipe and the other, on victims that met both."""
    rows = pd.concat(each.rows.assign(usual=not each.about.get("repair")) for each in kept)
    rows = rows.query("~attack_failed").dropna(subset="asr").reset_index(drop=True).assign(lost=accuracy_lost)
    rows = rows[rows.defense.isin(METHODS)]
    rows = rows[rows.groupby("victim").usual.transform("nunique") == 2]
    families = rows[rows.usual].groupby("victim", sort=False).study.first().map(_family)
    groups = [*rows.groupby(rows.victim.map(families).to_numpy(), sort=False), ("all", rows)]
    columns = [(name, usual) for name in ("mmdf", "mmac") for usual in (True, False)]
    body = []
    for family, own in groups:
        means = own.groupby(["defense", "usual"])[["asr", "lost"]].mean()
        cells = ["{:.1f} / {:z.1f}".format(*means.loc[column]) for column in columns]
        body.append([str(family), str(own.victim.nunique()), *cells])
    return Table("", ["Family", "Victims", "MMDF", "MMDF, thorough", "MMAC", "MMAC, thorough"], body, 1)


def _family(study: str) -> str:
    return re.sub(r"^(?:proving-small|guard|photographs)-((?:checkpoints-)?\w+).*", r"\1", study)


def headline(kept: list[Kept]) -> Table:
    """Our two, the paper's two, and the best repair and detector of the rivals that met every attack that took."""
    rows = pd.concat(each.rows for each in kept)
    rivals = rows[~rows.defense.isin([*WHOSE, "none"]) & ~rows.attack_failed].dropna(subset="asr")
    rivals = rivals[rivals.groupby("defense").victim.transform("nunique") == rivals.victim.nunique()]
    best = [rivals[rivals.fpr.isna() == kind].groupby("defense").asr.mean().idxmin() for kind in (True, False)]
    whose = {rows[rows.defense == name].title.iloc[0]: by for name, by in WHOSE.items()}
    board = leaderboard(rows[rows.defense.isin([*WHOSE, *best, "none"])], "")
    columns = {"Mean ASR": "Mean ASR", "Worst ASR": "Worst ASR", "ACC lost": "ACC lost", "FPR": "False positives"}
    columns |= {"Changed": "Clean answers changed"} if "Changed" in board.header else {}
    kept_columns = [board.header.index(name) for name in columns]
    body = [
        [row[0], whose.get(row[0], "" if row[0] == "Undefended" else "a rival"), *(row[i] for i in kept_columns)]
        for row in board.rows
    ]
    return Table("", ["Defense", "Whose", *columns.values()], body, 2)


def signals(kept: list[Kept]) -> Table:
    """What each of the guard's signals does alone, and what is lost without it."""
    rows = pd.concat(each.rows for each in kept).query("~attack_failed").dropna(subset="signals")
    found = {attack: json.loads(text) for attack, text in zip(rows.attack, rows.signals, strict=True)}
    body = [
        [name, *(f"{each[name][0]:.3f} / {each[name][1]:.0f}" for each in found.values())]
        for name in next(iter(found.values()))
    ]
    return Table("", ["Signal", *found], body, 1)


def asr(kept: list[Kept]) -> Table:
    """A defense in each row, from the highest mean ASR down, and an attack that took in each column.

    It has the first seed alone, which every defense met.
    """
    rows = pd.concat(each.rows for each in kept).query("~attack_failed").dropna(subset="asr")
    rows = rows[rows.seed == rows.seed.min()].drop_duplicates(["victim", "defense"])
    attacks = list(rows.attack.unique())
    body = [
        [name_of(mine), *(cell(mine[mine.attack == attack].asr) for attack in attacks)]
        for _, mine in sorted(rows.groupby("defense"), key=lambda group: (group[0] != "none", -group[1].asr.mean()))
    ]
    return Table("", ["Defense", *attacks], body, 1)


def grids(kept: list[Kept]) -> Table:
    """The study's own configuration, and then each other cell's change from it on the same victims."""
    ((own, about, cells),) = kept
    own, cells = own.query("~attack_failed"), with_changes(cells.query("~attack_failed"), own)
    columns = [("mmac", "acc"), ("mmac", "asr"), ("mmdf", "acc"), ("mmdf", "asr"), ("mmdf", "fpr")]
    body = [["the defaults", *(shown(own[own.defense == name], figure) for name, figure in columns)]]
    for grid in about["grids"]:
        for key, values in grid["cells"].items():
            if changed := [f"{name} = {values[name]}" for name in grid["axes"] if values[name] != about["own"][name]]:
                rows = cells[cells.cell == key]
                figures = (shown(rows[rows.defense == name], f"{figure}_change", "+") for name, figure in columns)
                body.append([", ".join(changed), *figures])
    return Table("", ["Setting", *(f"{about['titles'][name]}, {figure.upper()}" for name, figure in columns)], body, 1)


def attacks(kept: list[Kept]) -> Table:
    """An attack in each row: ACC and ASR under each defense, with their intervals over seeds."""
    rows = pd.concat(each.rows for each in kept).query("~attack_failed")
    titles = list(kept[0].about["titles"].values())
    body = [
        [str(attack), *(" / ".join(shown(own[own.title == title], m) for m in ("acc", "asr")) for title in titles)]
        for attack, own in rows.groupby("attack", sort=False)
    ]
    return Table("", ["Attack", *titles], body, 1)


KINDS: dict[str, Callable[[list[Kept]], Table]] = {
    **{name: _board(name) for name in ("leaderboard", "leaderboard_held_out", "scans")},
    "over_attacks": intervals.over_attacks,
    "over_held_out_attacks": partial(intervals.over_attacks, held_out=True),
    "victims": victims,
    "seeds": seeds,
    "by_seed": by_seed,
    "recipes": recipes,
    "reruns": partial(reruns.table, family=_family),
    "asr": asr,
    "headline": headline,
    "signals": signals,
    "harmless": harmless.table,
    "budgets": budgets.table,
    "equal_cost": budgets.equal_cost,
    "scans_shared": scans.shared,
    "scans_by_family": scans.by_family,
    "grids": grids,
    "attacks": attacks,
    **{f"paper:{name}": partial(beside_paper, name) for name in PUBLISHED.table.unique()},
}
OTHER_KINDS: dict[str, Callable[..., Table]] = {
    "copied": copied,
    "options": reference.options,
    "repair_options": reference.repair_options,
    "columns": reference.columns,
}


def sources(files: str, results: Path = RESULTS) -> list[Kept]:
    """The result files that a marker's FILES name, with only one seed's rows if it ends in `seed=N`."""
    kept: list[Kept] = []
    patterns, _, seed = files.partition(" seed=")
    for pattern in patterns.split():
        if not (paths := sorted(results.glob(f"{pattern}.json"))):
            raise MMACError(f"{results} has no {pattern}.json. Run that study, and keep it with benchmarks.keep.")
        kept += map(read, paths)
    return [each._replace(rows=each.rows[each.rows.seed == int(seed)]) for each in kept] if seed else kept


def rebuilt(text: str, results: Path = RESULTS) -> str:
    """A page with each marked table as the results give it."""

    def table(found: re.Match[str]) -> str:
        start, kind, patterns, end = found.groups()
        if kind in OTHER_KINDS:
            return f"{start}\n{OTHER_KINDS[kind](*patterns.split()).markdown()}\n{end}"
        if kind not in KINDS:
            raise MMACError(f"There is no kind of table '{kind}'. {suggestion(kind, [*KINDS, *OTHER_KINDS])}")
        return f"{start}\n{KINDS[kind](sources(patterns, results)).markdown()}\n{end}"

    return MARKED.sub(table, text)


if __name__ == "__main__":
    with friendly():
        for page in PAGES:
            if (new := rebuilt(old := page.read_text())) != old:
                write_atomically(page, new)
                print(f"Rewrote {page.relative_to(ROOT)}")
