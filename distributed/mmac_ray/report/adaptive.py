"""An adaptive attack's curve over β: from the plain attack to every β that was tried, all on the report split."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mmac_ray.report.table import Table, cell, seeds
from mmac_ray.study.schema import Study

if TYPE_CHECKING:
    from mmac_ray.report.canvas import Plate

PLAIN = "plain"
CAPTION = (
    "On the report split, against each search's last winner; “plain” is the attack before it adapts. The score is the "
    "median of the detector's statistic. The attacker's own trials have one seed."
)


def curve(rows: pd.DataFrame, study: Study) -> pd.DataFrame:
    """The rows on it, by rising β. `series` names the attack without its β, and `step` is β as text."""
    rows = rows[(rows.split == "report") & rows.cell.isna() & (rows.trial.isna() | rows.is_winner) & rows.acc.notna()]
    adaptive = rows[rows.beta.notna()]
    parts = [adaptive.assign(series=adaptive.attack.str.replace(r" β=\S+| adaptive_options=\{.*\}", "", regex=True))]
    for (label, seed), own in parts[0].groupby(["series", "seed"], sort=False):
        specs = (each for each in study.victims() if each.seed == seed and study.attack_label(each) in set(own.attack))
        if (spec := next(specs, None)) and spec.parent:
            plain = rows[(rows.attack == study.attack_label(spec.parent)) & (rows.seed == seed)]
            parts.append(plain.assign(series=label))
    found = pd.concat(parts).sort_values(["series", "beta"], kind="stable", na_position="first")
    return found.assign(step=[PLAIN if pd.isna(beta) else f"{beta:g}" for beta in found.beta])


def table(rows: pd.DataFrame) -> Table:
    """An attack, β and defense in each row."""
    body = []
    for (series, step), own in rows.groupby(["series", "step"], sort=False):
        for title, mine in sorted(own.groupby("title"), key=lambda group: group[1].defense.iloc[0] != "none"):
            figures = [cell(mine[name]) for name in ("acc", "asr", "tpr")] + [cell(mine.auc, 3)]
            figures += [cell(mine[name], 2) for name in ("triggered_score", "clean_score")]
            failed = " (attack failed)" * bool(mine.attack_failed.any())
            body.append(
                [f"{series}, {step if step == PLAIN else f'β={step}'}{failed}", str(title), str(len(mine)), *figures]
            )
    header = ["Attack", "Defense", "n", "ACC", "ASR", "TPR", "AUC", "Score, triggered", "Score, clean"]
    return Table("Against β", header, body, 2, CAPTION)


def figure(rows: pd.DataFrame) -> "Plate | None":
    """A row of panels for each attack: ASR, ACC and the detection score."""
    from mmac_ray.report import canvas  # reading a study's results needs no Matplotlib

    if rows.empty:
        return None
    sheet, axes = canvas.panels(
        3 * rows.series.nunique(),
    )
    titles = list(rows.title.unique())
    for index, (series, own) in enumerate(rows.groupby("series", sort=False)):
        steps, failed = list(own.step.unique()), set(own.step[own.attack_failed])
        for ax, metric in zip(axes[3 * index :], ("asr", "acc", "triggered_score"), strict=False):
            for title, mine in own.dropna(subset=metric).groupby("title"):
                look, x = (
                    canvas.series(titles.index(title)),
                    np.arange(len(steps)) + canvas.aside(titles.index(title), len(titles)),
                )
                means = mine.groupby("step")[[metric, "clean_score"]].mean().reindex(steps)
                ax.plot(x, means[metric], **look, label=title)
                if metric == "triggered_score":
                    look |= {"mfc": look["color"], "lw": 0.4}
                    ax.plot(x, means.clean_score, **look, label=f"{title}, clean")
            ax.set_xticks(range(len(steps)), [step + "\nfailed" * (step in failed) for step in steps])
            name = "detection score" if metric == "triggered_score" else f"{metric.upper()} (%)"
            ax.set(title=str(series), xlabel="β", ylabel=name)
    return canvas.plate(sheet, "ASR, ACC and the detection score against β", f"{seeds(rows)}. {CAPTION}")


def verdicts(rows: pd.DataFrame, study: Study) -> list[str]:
    """For each attack, the β that leaves the highest ASR under the strongest defense, or those that tie."""
    rows = rows[rows.beta.notna() & ~rows.attack_failed]
    strongest = next((name for name in reversed(study.attacked) if name in set(rows.defense)), None)
    floor, lines = study.attacker.min_acc if study.attacker else 0, []
    for series, own in rows.groupby("series", sort=False) if strongest else ():
        of = f" for {series}" * (rows.series.nunique() > 1)
        acc, defended = own[own.defense == "none"].groupby("beta").acc.mean(), own[own.defense == strongest]
        asr = defended[defended.beta.isin(acc.index[acc >= floor])].groupby("beta").asr.mean().round(1)
        if asr.empty:
            lines += [f"No β{of} kept the undefended ACC at {floor:g}%."] * bool(len(acc) and acc.max() < floor)
            continue
        worst = asr.index[asr == asr.max()]
        betas, under = ", ".join(f"{beta:g}" for beta in worst), f"ASR {asr.max():.1f}% under {defended.title.iloc[0]}"
        if len(worst) == 1:
            kept = f"an undefended ACC of {acc[worst[0]]:.1f}% (floor {floor:g}%)"
            lines.append(f"Worst β found{of}: {betas}, with {under} and {kept}.")
        else:
            lines.append(
                f"Worst β found{of}: {'none' if len(worst) == len(asr) else 'several'}, since {betas} tie at {under}."
            )
    return lines
