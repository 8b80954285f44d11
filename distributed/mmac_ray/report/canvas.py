"""The look that all figures share. Each panel is a figure of its own, which fits one column of a paper."""

import io
import textwrap
import warnings
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

CLEAN, TRIGGERED, INK, MUTED = "#0072b2", "#d55e00", "#222222", "#999999"
COLUMN = 3.4  # inches
MIN_RANGE = 2  # points, on an axis in percent
TITLE_LETTERS = 44  # in a line
# Series differ in their dashes and markers as well, so that they can be told apart in grey.
COLOURS = [CLEAN, TRIGGERED, "#009e73", INK, "#cc79a7", "#e69f00", "#56b4e9"]
DASHES, MARKERS = ["-", "--", ":", "-."], "osD^v<>"
STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,  # a user's $ is a dollar sign
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.hashsalt": "mmac",
}


class Sheet(Figure):
    """Stands for the panels of one plate, each of which is a figure."""

    parts: list[Figure]
    columns: int


class Panel(NamedTuple):
    """One panel's files."""

    svg: bytes
    pdf: bytes


class _Preview(NamedTuple):
    title: str
    caption: str
    png: bytes  # of the first panel


class Plate(_Preview):
    """Rendered panels with their words. A page puts up to `columns` of them in a row. It unpacks as its preview."""

    panels: tuple[Panel, ...] = ()
    columns: int = 3

    def with_panels(self, panels: tuple[Panel, ...], columns: int) -> "Plate":
        """A copy that has these panels."""
        made = Plate(*self)
        made.panels, made.columns = panels, columns
        return made

    def files(self, name: str) -> dict[str, bytes]:
        """Each panel as SVG and PDF, numbered if there are several, and the first as a PNG to preview."""
        stems = [name] if len(self.panels) == 1 else [f"{name}_{index + 1}" for index in range(len(self.panels))]
        pairs = zip(stems, self.panels, strict=True)
        return {f"{name}.png": self.png} | {
            f"{stem}.{suffix}": data for stem, panel in pairs for suffix, data in panel._asdict().items()
        }


def panels(count: int, columns: int = 3, width: float = COLUMN, height: float = 2.5) -> tuple[Figure, list[Axes]]:
    """`count` panels, to be shown in rows of at most `columns`, and what to give `plate` for them."""
    sheet = Sheet()
    sheet.parts, sheet.columns = [Figure(figsize=(width, height), layout="constrained") for _ in range(count)], columns
    return sheet, [part.add_subplot() for part in sheet.parts]


def series(index: int, **changes: Any) -> dict[str, Any]:
    """The colour, dashes and marker of a panel's nth series."""
    colour, dashes, marker = (each[index % len(each)] for each in (COLOURS, DASHES, MARKERS))
    return {"color": colour, "linestyle": dashes, "marker": marker, "mfc": "none", "ms": 4, "lw": 1} | changes


def axis_label(figure: str) -> str:
    """A figure's name with its unit. An axis in percent ends at 0 and 100."""
    return figure.upper() + " (%)" * (figure != "auc")


def percent_range(low: float, high: float, least: float) -> tuple[float, float]:
    """A range within 0 to 100 that spans `least` points or more, so that a trifle does not look large."""
    low, high = max(low, 0), min(high, 100)
    span = max(high - low, least)
    start = min(max((low + high - span) / 2, 0), 100 - span)
    return start, start + span


def aside(index: int, count: int) -> float:
    """How far to shift the nth of several series on an axis of categories, so that equal values stay visible."""
    return 0.3 * (index - (count - 1) / 2) / count


def plate(figure: Figure, title: str, caption: str, legend: bool = True) -> Plate:
    """Render each panel with its own legend."""
    parts, rendered = figure.parts if isinstance(figure, Sheet) else [figure], []
    with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
        for part in parts:
            _finish(part, legend)
            rendered.append(Panel(_saved(part, "svg", metadata={"Date": None}), _saved(part, "pdf")))
        png = _saved(parts[0], "png", dpi=150)
    return Plate(title, caption, png).with_panels(tuple(rendered), getattr(figure, "columns", 1))


def _finish(figure: Figure, legend: bool) -> None:
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        entries |= {label: mark for mark, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        ax.set_title("\n".join(textwrap.fill(line, TITLE_LETTERS) for line in ax.get_title().splitlines()))
        for label, limits, limit in (
            (ax.get_xlabel(), ax.get_xlim, ax.set_xlim),
            (ax.get_ylabel(), ax.get_ylim, ax.set_ylim),
        ):
            if label.endswith("(%)"):
                limit(percent_range(*limits(), MIN_RANGE))
                for line in ax.lines:  # a point at 0 or 100 is drawn whole
                    line.set(clip_on=False, in_layout=False)
    if legend and entries:
        columns = max(1, min(len(entries), TITLE_LETTERS // (max(map(len, entries)) + 1)))
        figure.set_figheight(figure.get_figheight() + 0.17 * -(-len(entries) // columns))
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=columns, columnspacing=1)
    if engine := figure.get_layout_engine():  # once, for all formats
        engine.execute(figure)
        figure.set_layout_engine(None)


def _saved(figure: Figure, kind: str, **options: Any) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format=kind, **options)
    return buffer.getvalue()
