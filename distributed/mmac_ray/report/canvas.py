"""The look that all figures share."""

import io
import warnings
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

CLEAN, TRIGGERED, INK, MUTED = "#0072b2", "#d55e00", "#222222", "#999999"
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,  # a user's $ is a dollar sign
}


class Plate(NamedTuple):
    """A rendered figure with its words."""

    title: str
    caption: str
    png: bytes


def panels(count: int, columns: int = 4, width: float = 3.0, height: float = 2.4) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, in rows of at most `columns`."""
    rows = -(-count // columns)
    columns = -(-count // rows)
    figure = Figure(figsize=(width * columns, height * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def plate(figure: Figure, title: str, caption: str, legend: bool = True) -> Plate:
    """Render a figure, with one legend for all its panels."""
    entries = {
        label: mark for axes in figure.axes for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if legend and entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 4))
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
        figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight")
    return Plate(title, caption, buffer.getvalue())
