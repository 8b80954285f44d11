"""python -m benchmarks.budgets DIR...: what finished studies' guards stop and cost under other budgets.

Each guard is calibrated again on its own calibration images. A study leaves a file in results/budgets, in which a row's
note is its `max_changed`.
"""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import typer

from benchmarks.keep import Kept
from benchmarks.saved import Row, keep_graded, saved_guards
from mmac.core.errors import MMACError
from mmac.core.hardware import exact
from mmac.experiments.evaluator import Evaluator
from mmac.experiments.spec import VictimSpec
from mmac.experiments.victims import Victim
from mmac.guard.fit.calibrate import clean_scores
from mmac.guard.fit.guard import split_images
from mmac_ray.report.findings import Findings
from mmac_ray.report.leaderboard import accuracy_lost, name_of
from mmac_ray.report.table import Table
from mmac_ray.storage.store import WEIGHTS
from mmac_ray.study.context import gather

BUDGETS = {0.01: 0.075, 0.02: 0.15, 0.05: 0.3, 0.1: 0.5, 0.2: 0.75}  # max_changed, and the max_class_changed with it


def graded(findings: Findings) -> Iterator[Row]:
    """For each victim, a row of its own and one for each budget."""
    context = gather(findings.study)
    for about, guard in saved_guards(findings):
        scorer, rule, config, network = guard.scorer, guard.rule, guard.record.config, guard.network
        if scorer is None or rule is None or config.uses_watch_rule:
            raise MMACError(f"The guards in {findings.folder} have no budget. Run its study without the watch rule.")
        spec = VictimSpec.stored(findings.outcome["victims"][about["victim"]])
        weights = findings.store.require("victims", about["victim"]).blobs[WEIGHTS]
        victim = Victim(spec, context.data, network.device, weights, context.pretrained.get(spec.model.name))
        evaluator = Evaluator(victim, network, context.cut, findings.study.splits.clean_per_class)
        suspect, exam = evaluator.suspect, evaluator.exam("report")
        with exact(network.device):
            bounded = network.logits(suspect.images, guard.clip)
            clean = clean_scores(suspect, bounded, split_images(suspect, config)[2], scorer, config)
        scored = scorer.examine(exam.images)
        yield about | {"defense": "none"} | exam.figures(original := scored.original.argmax(1))
        for overall, by_class in BUDGETS.items():
            rule.config = config.but(max_changed=overall, max_class_changed=by_class)
            rule.calibrate(clean)
            figures = exam.figures(guard.decide(scored, network.device), original)
            yield about | {"defense": "guard", "note": str(overall)} | figures


def _with_losses(kept: list[Kept]) -> pd.DataFrame:
    """The defended rows of victims whose attack took, each with the ACC that it lost."""
    rows = pd.concat(each.rows for each in kept).query("~attack_failed").reset_index(drop=True)
    return rows.assign(lost=accuracy_lost).query("defense != 'none'")


def _cells(*figures: float) -> list[str]:
    return [f"{each:z.1f}" for each in figures]


def table(kept: list[Kept]) -> Table:
    """A budget in each row: what it leaves and costs on the backdoored victims, and what it costs their clean twins."""
    body = []
    for budget, rows in _with_losses(kept).groupby("note"):
        own, clean = rows[rows.asr.notna()], rows[rows.asr.isna()]
        figures = own.asr.mean(), own.asr.max(), own.lost.mean(), own.changed.mean(), own.class_loss.max()
        body.append([f"{budget}, {BUDGETS[float(budget)]}", *_cells(*figures, clean.lost.mean())])
    header = ["Budget", "Mean ASR", "Worst ASR", "ACC lost", "Changed", "Worst class loss", "Clean twins' ACC lost"]
    return Table("", header, body, 1)


def equal_cost(kept: list[Kept]) -> Table:
    """A rival in each row, beside the guard on the same victims, under the largest budget that loses no more ACC.

    Where every budget loses more, it is the one that loses least. `kept` has the files of both.
    """
    budgeted = ["benchmarks.budgets" in each.about["command"] for each in kept]
    guards, rivals = (
        _with_losses([each for each, has in zip(kept, budgeted, strict=True) if has == wanted]).dropna(subset="asr")
        for wanted in (True, False)
    )
    body = []
    for _, rival in sorted(rivals[~rivals.defense.str.startswith("guard")].groupby("defense"), key=_mean_loss):
        on_same = guards[guards.victim.isin(rival.victim)]
        losses = on_same.groupby("note").lost.mean()
        budget = max(losses[losses <= max(rival.lost.mean(), losses.min())].index, key=float)
        ours = on_same[on_same.note == budget]
        both = [
            _cells(each.lost.mean(), each.asr.mean(), each.asr.max(), each.class_loss.max()) for each in (rival, ours)
        ]
        body.append([name_of(rival), budget, *(" / ".join(pair) for pair in zip(*both, strict=True))])
    return Table("", ["Rival", "Guard's max_changed", "ACC lost", "Mean ASR", "Worst ASR", "Worst class loss"], body, 1)


def _mean_loss(group: tuple[str, pd.DataFrame]) -> float:
    return group[1].lost.mean()


def main(folders: list[Path]) -> None:
    """Grade each study's guards. `make tables` then brings the docs up to date."""
    keep_graded("budgets", graded, folders)


if __name__ == "__main__":
    typer.run(main)
