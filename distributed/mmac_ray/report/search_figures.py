"""Figures of the searches."""

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

from mmac_ray.report.canvas import CLEAN, INK, MUTED, TRIGGERED, Plate, panels, plate
from mmac_ray.report.findings import DEFENSE_NAMES, Findings
from mmac_ray.space import contains

MIN_TRIALS = 5  # for parameter importance


def _complete(findings: Findings) -> list[dict]:
    return [trial for trial in findings.last_round() if trial["status"] == "complete"]


def pareto_front(points: pd.DataFrame) -> pd.DataFrame:
    """The points that no other beats on both ACC (higher) and ASR (lower)."""
    ordered = points.sort_values(["acc", "asr"], ascending=[False, True])
    return ordered[ordered.asr < ordered.asr.cummin().astype(float).shift(fill_value=np.inf)]


def trade_off(findings: Findings) -> Plate | None:
    """ASR against ACC over the trials."""
    rows, numbers = findings.rows, [trial["number"] for trial in _complete(findings)]
    rows = rows[(rows.split == "search") & rows.trial.isin(numbers) & rows.asr.notna()]
    if len(numbers) < 2 or rows.empty:
        return None
    figure, axes = panels(rows.defense.nunique(), width=4.5, height=3.2)
    for ax, (defense, mine) in zip(axes, rows.groupby("defense"), strict=True):
        points = mine.groupby("trial")[["acc", "asr"]].mean()
        front = pareto_front(points)
        ax.plot(points.acc, points.asr, "o", color=MUTED, ms=4, label="trial")
        ax.plot(front.acc, front.asr, "o-", color=CLEAN, ms=4, label="Pareto front")
        for which, marker, colour in (("default", "s", INK), ("winner", "*", TRIGGERED)):
            if (number := findings.outcome[which]) in points.index:
                ax.plot(*points.loc[number], marker, color=colour, mfc="none", ms=12, label=which)
        ax.set(title=DEFENSE_NAMES[str(defense)], xlabel="ACC (%)", ylabel="ASR (%)")
    caption = "Means over the attacked victims, on the search split. The winner is chosen by PACC − ASR."
    return plate(figure, "ASR against ACC over the trials", caption)


def importance(findings: Findings) -> Plate | None:
    """How much of the objective's variation each searched field accounts for.

    A default outside the space is left out: it differs in many fields at once, and any of them would get the credit.
    """
    trials = [trial for trial in _complete(findings) if contains(findings.study.search.space, trial["params"])]
    objectives = [trial["objective"] for trial in trials]
    if len(trials) < MIN_TRIALS or len(set(objectives)) < 2:
        return None
    params = pd.DataFrame([trial["params"] for trial in trials])
    encoded = {
        name: params[[name]] if params[name].dtype.kind in "if" else pd.get_dummies(params[name].astype(str))
        for name in params
    }
    features = pd.concat(encoded, axis=1)
    forest = RandomForestRegressor(100, random_state=0).fit(features.to_numpy(float), objectives)
    shares = pd.Series(forest.feature_importances_, features.columns).groupby(level=0).sum().sort_values()
    figure, (ax,) = panels(1, width=5, height=0.6 + 0.3 * len(shares))
    ax.barh(shares.index, 100 * shares, color=CLEAN)
    ax.set(xlabel="share of the objective's variation (%)")
    caption = f"From a random forest fitted to {len(trials)} complete trials."
    return plate(figure, "Parameter importance", caption + " So few give only a hint." * (len(trials) < 30))


def against_beta(findings: Findings) -> Plate | None:
    """ASR and ACC as the adaptive attacker's β grows."""
    rows = findings.reported().dropna(subset="beta")
    if rows.empty:
        return None
    tried = {(probe["victim"], probe["trial"]) for probe in findings.outcome["probes"]}
    searched = findings.rows[(findings.rows.split == "search") & (findings.rows.defense == "mmdf")]
    probes = searched.loc[[pair in tried for pair in zip(searched.victim, searched.trial, strict=True)]]
    figure, axes = panels(2, width=4.5, height=3.2)
    for ax, metric in zip(axes, ("asr", "acc"), strict=True):
        for defense, mine in rows.groupby("defense", sort=False):
            line = mine[~mine.attack_failed].groupby("beta")[metric].mean()
            ax.plot(line.index, line, "o-", ms=4, label=DEFENSE_NAMES.get(str(defense), defense))
        for marked, style, label in (
            (probes, "k+", "attacker's trial, MMDF"),
            (rows[rows.attack_failed], "rx", "attack failed"),
        ):
            if not marked.empty:
                ax.plot(marked.beta, marked[metric], style, label=label)
        if rows.beta.min() > 0:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter("{x:g}")
            ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.set(xlabel="β", ylabel=f"{metric.upper()} (%)")
    caption = "Lines are on the report split. An attacker's trial is on the search split, against its round's winner."
    return plate(figure, "ASR and ACC against β", caption)
