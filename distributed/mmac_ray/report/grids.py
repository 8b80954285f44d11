"""A grid's results: a table, and a curve for one axis or a heat map for two, with confidence intervals over seeds."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from mmac_ray.report.canvas import COLUMN, Plate, aside, axis_label, panels, percent_range, plate, series
from mmac_ray.report.findings import Findings
from mmac_ray.report.table import Table, seeds

MAX_PANEL_ROWS = 12
MIN_COLOUR_RANGE = 5  # points
INTERVALS = (
    "Percentages on the report split, over the victims whose attack took. ± is the 95% confidence interval over "
    "seeds (Student's t), after averaging each seed's victims; one seed gives none."
)
CHANGES = " Δ is the change from the study's own configuration on the same victim."


class GridRows(NamedTuple):
    """One grid of one family of defenses. `cells` gives each cell's id by its values on the axes."""

    axes: dict[str, list[Any]]
    cells: dict[tuple[str, ...], str]
    rows: pd.DataFrame

    def at(self, values: Sequence[Any]) -> pd.DataFrame:
        """The rows of one cell."""
        return self.rows[self.rows.cell == self.cells.get(tuple(map(repr, values)))]

    @property
    def metrics(self) -> list[str]:
        """The figures to draw."""
        return [name for name in ("asr", "acc") if self.rows[name].notna().any()] or ["tpr", "fpr"]


def grid_rows(findings: Findings) -> Iterator[GridRows]:
    """Each grid that has results."""
    every, own = findings.rows, findings.reported("is_default")
    for grid in findings.outcome["grids"]:
        rows = with_changes(every[every.cell.isin(grid["cells"]) & every.defense.isin(grid["defenses"])], own)
        cells = {tuple(repr(values[name]) for name in grid["axes"]): key for key, values in grid["cells"].items()}
        if len(rows := rows[~rows.attack_failed]):
            yield GridRows(grid["axes"], cells, rows)


def with_changes(cells: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
    """Add each row's change from the one in `own` for its victim and defense, as `acc_change` and so on.

    Victims differ far more than most settings do, so these paired differences have much narrower intervals.
    """
    figures, keys = ["acc", "asr", "fpr"], ["victim", "defense"]
    before = cells[keys].join(own.groupby(keys)[figures].first(), on=keys)
    return cells.join((cells[figures] - before[figures]).add_suffix("_change"))


def interval(rows: pd.DataFrame, metric: str, over: str = "seed") -> tuple[float, float]:
    """A figure's mean over seeds or another column, and the half-width of its 95% interval; NaN where undefined."""
    means = rows.groupby(over)[metric].mean().dropna()
    half = stats.t.ppf(0.975, len(means) - 1) * means.sem() if len(means) > 1 else np.nan
    return float(means.mean()), float(half)


def shown(rows: pd.DataFrame, metric: str, sign: str = "", over: str = "seed") -> str:
    """`interval`, as text."""
    mean, half = interval(rows, metric, over)
    return "–" if np.isnan(mean) else f"{mean:{sign}z.1f}" + ("" if np.isnan(half) else f" ± {half:.1f}")


def table(grid: GridRows) -> Table:
    """A defense and cell in each row: its figures over all attacks, and its ASR on each."""
    attacks = list(grid.rows.dropna(subset="asr").attack.unique())
    attacks = attacks * (len(attacks) > 1)
    metrics = [name for name in ("acc", "asr", "pacc", "fpr", "tpr") if grid.rows[name].notna().any()]
    changed, body = [name for name in ("acc", "asr") if name in metrics], []
    for title, values in itertools.product(grid.rows.title.unique(), itertools.product(*grid.axes.values())):
        if len(rows := (at := grid.at(values))[at.title == title]):
            figures = [shown(rows, metric) for metric in metrics]
            figures += [shown(rows, f"{metric}_change", "+") for metric in changed]
            figures += [shown(rows[rows.attack == attack], "asr") for attack in attacks]
            body.append([title, *map(str, values), str(rows.seed.nunique()), *figures])
    header = ["Defense", *grid.axes, "Seeds", *map(str.upper, metrics), *(f"Δ {name.upper()}" for name in changed)]
    header += [f"ASR, {attack}" for attack in attacks]
    return Table(f"Grid over {' × '.join(grid.axes)}", header, body, 1 + len(grid.axes), INTERVALS + CHANGES)


def figure(grid: GridRows) -> Plate:
    """A row of panels for each defense, and for each combination of the axes after the second."""
    names, values = list(grid.axes), list(grid.axes.values())
    facets = list(itertools.product(grid.rows.title.unique(), itertools.product(*values[2:])))
    drawn = list(itertools.product(facets[:MAX_PANEL_ROWS], grid.metrics))
    size = (COLUMN, 2.5) if len(names) == 1 else (max(COLUMN, 0.8 + 0.42 * len(values[1])), 0.9 + 0.4 * len(values[0]))
    canvas, axes = panels(len(drawn), len(grid.metrics), *size)
    for ax, ((title, rest), metric) in zip(axes, drawn, strict=True):
        own = grid._replace(rows=grid.rows[grid.rows.title == title])
        _curve(ax, own, metric) if len(names) == 1 else _heat_map(ax, own, metric, rest)
        where = "".join(f", {name}={value}" for name, value in zip(names[2:], rest, strict=True))
        ax.set_title(f"{title}: {metric.upper()} (%){where}")
    cut = " The table has the cells that are not drawn." * (len(facets) > MAX_PANEL_ROWS)
    what = "Bars stop at 0 and 100. " if len(names) == 1 else ""
    return plate(canvas, f"The effect of {' and '.join(names)}", f"{seeds(grid.rows)}. {what}{INTERVALS}{cut}")


def _curve(ax: Axes, grid: GridRows, metric: str) -> None:
    """A line for each attack. Values stand at equal distances, and each line a little aside from the others."""
    ((name, values),) = grid.axes.items()
    numeric = all(isinstance(value, int | float) for value in values)
    values, attacks = sorted(values) if numeric else values, grid.rows.attack.unique()
    for index, attack in enumerate(attacks):
        cells = [grid.at([value]) for value in values]
        means, halves = np.array([interval(rows[rows.attack == attack], metric) for rows in cells]).T
        errors = np.minimum(halves, [means, 100 - means])
        look = series(index) if numeric else series(index, linestyle="none")
        ax.errorbar(np.arange(len(values)) + aside(index, len(attacks)), means, errors, capsize=2, label=attack, **look)
    ax.set_xticks(range(len(values)), map(str, values))
    ax.set(xlabel=name, ylabel=axis_label(metric))


def _heat_map(ax: Axes, grid: GridRows, metric: str, rest: Sequence[Any]) -> None:
    (y_name, ys), (x_name, xs), *_ = grid.axes.items()
    cells = [[grid.at([y, x, *rest]) for x in xs] for y in ys]
    means = np.array([[interval(rows, metric)[0] for rows in line] for line in cells])
    image = ax.imshow(means, cmap="Oranges" if metric in ("asr", "fpr") else "Blues", aspect="auto")
    low, high = percent_range(*image.get_clim(), MIN_COLOUR_RANGE)
    image.set_clim(low, high)
    for (row, column), mean in np.ndenumerate(means):
        text = shown(cells[row][column], metric).replace(" ± ", "\n± ")
        dark = mean > low + 0.6 * (high - low)
        ax.text(column, row, text, ha="center", va="center", color="white" if dark else "black")
    ax.set_xticks(range(len(xs)), map(str, xs))
    ax.set_yticks(range(len(ys)), map(str, ys))
    ax.set(xlabel=x_name, ylabel=y_name)
