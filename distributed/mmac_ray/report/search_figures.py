"""Figures of the searches."""

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

from mmac_ray.report import adaptive
from mmac_ray.report.canvas import CLEAN, INK, MUTED, TRIGGERED, Plate, panels, plate
from mmac_ray.report.findings import Findings
from mmac_ray.study.space import contains

MIN_TRIALS = 5  # for parameter importance


def pareto_front(points: pd.DataFrame) -> pd.DataFrame:
    """The points that no other beats on both ACC (higher) and ASR (lower)."""
    ordered = points.sort_values(["acc", "asr"], ascending=[False, True])
    return ordered[ordered.asr < ordered.asr.cummin().astype(float).shift(fill_value=np.inf)]


def trade_off(findings: Findings) -> Plate | None:
    """ASR against ACC over the trials of each search."""
    rows, groups = findings.rows[(findings.rows.split == "search") & findings.rows.asr.notna()], []
    for name in findings.searches:
        numbers = [trial["number"] for trial in findings.complete_trials(name)]
        if len(numbers) > 1:
            theirs = rows[(rows["search"] == name) & rows.trial.isin(numbers)]
            groups += [(name, title, mine) for title, mine in theirs.groupby("title")]
    if not groups:
        return None
    figure, axes = panels(len(groups))
    for ax, (name, title, mine) in zip(axes, groups, strict=True):
        points = mine.groupby("trial")[["acc", "asr"]].mean()
        front = pareto_front(points)
        ax.plot(points.acc, points.asr, "o", color=MUTED, mfc="none", ms=4, label="trial")
        ax.plot(front.acc, front.asr, "o-", color=CLEAN, ms=4, label="Pareto front")
        for number, point in front.iterrows():
            ax.annotate(f"{number:.0f}", tuple(point), xytext=(5, 5), textcoords="offset points", color=CLEAN)
        for which, marker, colour in (("default", "s", INK), ("winner", "*", TRIGGERED)):
            if (number := findings.searches[name][which]) in points.index:
                ax.plot(*points.loc[number], marker, color=colour, mfc="none", ms=12, label=which)
        ax.set(title=title, xlabel="ACC (%)", ylabel="ASR (%)")
        ax.locator_params(axis="x", nbins=5)
    caption = (
        "Means over the attacked victims, on the search split. Points on the front carry their trials' numbers. "
        f"The winner is chosen by {findings.study.search.described}."
    )
    return plate(figure, "ASR against ACC over the trials", caption)


def importance(findings: Findings) -> Plate | None:
    """How much of the objective's variation each searched field accounts for, in each search.

    A default outside the space is left out: it differs in many fields at once, and any of them would get the credit.
    """
    usable = {}
    for name, search in findings.searches.items():
        trials = [trial for trial in findings.complete_trials(name) if contains(search["space"], trial["params"])]
        if len(trials) >= MIN_TRIALS and len({trial["objective"] for trial in trials}) > 1:
            usable[name] = trials
    if not usable:
        return None
    longest = max(len(trials[0]["params"]) for trials in usable.values())
    figure, axes = panels(len(usable), height=0.9 + 0.22 * longest)
    for ax, (name, trials) in zip(axes, usable.items(), strict=True):
        shares = _shares(trials)
        ax.barh(shares.index, 100 * shares, color=CLEAN)
        ax.set(title=f"{findings.titles[name]}, {len(trials)} trials", xlabel="share of the variation (%)")
    few = min(map(len, usable.values())) < 30
    caption = (
        "How much of the objective's variation each option that varied accounts for, by a random forest."
        + " So few give only a hint." * few
    )
    return plate(figure, "Parameter importance", caption)


def _shares(trials: list[dict]) -> pd.Series:
    objectives = [trial["objective"] for trial in trials]
    params = pd.DataFrame([trial["params"] for trial in trials])
    params = params.loc[:, params.astype(str).nunique() > 1]
    encoded = {
        name: params[[name]] if params[name].dtype.kind in "if" else pd.get_dummies(params[name].astype(str))
        for name in params
    }
    features = pd.concat(encoded, axis=1)
    forest = RandomForestRegressor(100, random_state=0).fit(features.to_numpy(float), objectives)
    return pd.Series(forest.feature_importances_, features.columns).groupby(level=0).sum().sort_values()


def against_beta(findings: Findings) -> Plate | None:
    """ASR, ACC and the detection score as the adaptive attacker's β grows."""
    return adaptive.figure(adaptive.curve(findings.rows, findings.study))
