"""The Pareto front of a search with several goals."""

from typing import Any

import numpy as np

from mmac_ray.report.canvas import CLEAN, MUTED, Plate, axis_label, panels, plate
from mmac_ray.report.findings import Findings
from mmac_ray.report.table import Table
from mmac_ray.study.search import GOALS


def _scored(findings: Findings, search: str) -> list[dict[str, Any]]:
    """The complete trials that have a value for each of several goals."""
    trials = findings.complete_trials(search)
    return [trial for trial in trials if len(goals := trial.get("goals", {})) > 1 and None not in goals.values()]


def front(findings: Findings, search: str) -> list[dict[str, Any]]:
    """The trials that no other beats on one goal while matching it on the rest, from the best on the first goal.

    Only those within the limit on ACC compete, unless there is none.
    """
    trials = _scored(findings, search)
    trials = [trial for trial in trials if trial["within_limit"]] or trials
    points = np.array([[GOALS[goal] * value for goal, value in trial["goals"].items()] for trial in trials])
    kept = [i for i, point in enumerate(points) if not ((points >= point).all(1) & (points > point).any(1)).any()]
    return [trials[i] for i in sorted(kept, key=lambda i: -points[i, 0])]


def _caption(findings: Findings) -> str:
    search = findings.study.search
    return (
        f"On the search split, as the {search.aggregate} over the victims. The winner is the point with the highest "
        f"{search.described.partition(',')[0]}. A trial that loses over {search.max_acc_drop:g} points of ACC is on "
        "the front only if all do."
    )


def table(findings: Findings, search: str) -> Table:
    """A trial of the front in each row, with its goals and its options."""
    goals, winner = findings.study.search.goals, findings.searches[search]["winner"]
    body = [
        [
            f"trial {trial['number']}" + " (winner)" * (trial["number"] == winner),
            " ".join(f"{name}={value}" for name, value in trial["params"].items()),
            *(f"{trial['goals'][goal]:.{3 if goal == 'auc' else 1}f}" for goal in goals),
        ]
        for trial in front(findings, search)
    ]
    title = f"Pareto front of {findings.titles[search]}"
    return Table(title, ["Trial", "Options", *map(str.upper, goals)], body, 2, _caption(findings))


def figure(findings: Findings) -> Plate | None:
    """The first two goals over the trials of each search."""
    if not (searches := [name for name in findings.searches if _scored(findings, name)]):
        return None
    y, x = findings.study.search.goals[:2]
    canvas, axes = panels(len(searches))
    for ax, name in zip(axes, searches, strict=True):
        best = front(findings, name)
        for trials, mark, colour, label in (
            (_scored(findings, name), "x", MUTED, "trial"),
            (best, "o", CLEAN, "Pareto front"),
        ):
            ax.plot(*([trial["goals"][goal] for trial in trials] for goal in (x, y)), mark, color=colour, label=label)
        for point in {(trial["goals"][x], trial["goals"][y]) for trial in best}:
            numbers = [str(trial["number"]) for trial in best if (trial["goals"][x], trial["goals"][y]) == point]
            ax.annotate(", ".join(numbers), point, xytext=(5, 5), textcoords="offset points", color=CLEAN)
        ax.set(title=findings.titles[name], xlabel=axis_label(x), ylabel=axis_label(y))
    return plate(canvas, "The Pareto front", f"Its points carry their trials' numbers. {_caption(findings)}")
