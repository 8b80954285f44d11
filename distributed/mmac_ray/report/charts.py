"""Charts to explore a search, in which each point names its trial. Plotly draws them in the browser."""

from html import escape
from typing import Any

from mmac_ray.report.canvas import CLEAN, INK, MUTED, TRIGGERED, axis_label
from mmac_ray.report.findings import Findings

Chart = dict[str, Any]
LOOKS = {
    "trial": {"color": CLEAN, "symbol": "circle", "size": 8},
    "over the ACC limit": {"color": MUTED, "symbol": "x", "size": 8},
    "default": {"color": INK, "symbol": "square-open", "size": 13},
    "winner": {"color": TRIGGERED, "symbol": "star-open", "size": 16},
}


def charts(findings: Findings) -> list[Chart]:
    """For each search, its objective by trial, and its first two goals or else ASR against ACC."""
    found, goals = [], findings.study.search.goals
    y, x = goals[:2] if len(goals) > 1 else ("asr", "acc")
    for name in findings.searches:
        trials = findings.complete_trials(name)
        if len(trials) < 2:
            continue
        rows = findings.rows.query("split == 'search' and search == @name and defense == @name")
        means = rows.groupby("trial")[[x, y]].mean().dropna().to_dict("index")
        points = [trial | means.get(trial["number"], {}) | trial.get("goals", {}) for trial in trials]
        found.append(_chart(findings, name, points, ("number", "trial"), ("objective", "objective")))
        if points := [point for point in points if point.get(x) is not None and point.get(y) is not None]:
            found.append(_chart(findings, name, points, *((each, axis_label(each)) for each in (x, y))))
    return found


def _chart(findings: Findings, search: str, points: list[dict[str, Any]], *axes: tuple[str, str]) -> Chart:
    groups = {
        "trial": [point for point in points if point["within_limit"]],
        "over the ACC limit": [point for point in points if not point["within_limit"]],
    }
    for which in ("default", "winner"):
        groups[which] = [point for point in points if point["number"] == findings.searches[search][which]]
    data = [
        {"name": name, "mode": "markers", "marker": LOOKS[name], "cliponaxis": False, "hoverinfo": "text"}
        | {axis: [point[key] for point in group] for axis, (key, _) in zip("xy", axes, strict=True)}
        | {"text": list(map(_named, group))}
        for name, group in groups.items()
        if group
    ]
    layout: dict[str, Any] = {
        f"{axis}axis": {"title": {"text": label}, "zeroline": False, "automargin": True}
        | ({"autorangeoptions": {"clipmin": 0, "clipmax": 100}} if label.endswith("(%)") else {})
        for axis, (_, label) in zip("xy", axes, strict=True)
    }
    layout |= {"title": {"text": escape(findings.titles[search], False)}, "legend": {"orientation": "h", "y": -0.25}}
    return {"data": data, "layout": layout | {"height": 360, "margin": {"l": 50, "r": 15, "t": 50, "b": 40}}}


def _named(trial: dict[str, Any]) -> str:
    """Plotly reads some HTML in a label, so a user's text is escaped."""
    lines = [f"trial {trial['number']}", f"objective {trial['objective']:.1f}, ACC drop {trial['acc_drop']:z.1f}"]
    lines += [f"{name} = {value}" for name, value in trial["params"].items()]
    return "<br>".join(escape(line, quote=False) for line in lines)
