"""Several studies side by side."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from mmac.core.errors import MMACError
from mmac.core.schema import flatten
from mmac_ray.report.findings import Findings
from mmac_ray.report.page import write_page
from mmac_ray.report.table import Table, cell
from mmac_ray.storage.folder import STUDY


def study_names(studies: Sequence[Findings]) -> list[str]:
    """What to call each study: its folder's name, or its path where names repeat."""
    names = [each.folder.resolve().name for each in studies]
    return names if len(set(names)) == len(names) else [str(each.folder) for each in studies]


def write_comparison(studies: Sequence[Findings], folder: Path) -> tuple[Table, list[str]]:
    """Write a page with the studies' results and the settings that they differ in. Returns the first, and caveats."""
    if (folder / STUDY).exists() or folder.is_file():
        raise MMACError(f"{folder} holds something that a comparison would overwrite. Choose another --out.")
    named = dict(zip(study_names(studies), studies, strict=True))
    results = _results(named)
    caveats = [f"{name} has not ended." for name, each in named.items() if each.is_partial]
    if len({(each.study.dataset.name, each.study.splits, each.outcome["images"]["report"]) for each in studies}) > 1:
        caveats.append("These studies differ in their data or splits, so their figures may come from other images.")
    tables = {"comparison": results, "differences": _differences(named)}
    facts = {"Studies": ", ".join(named)}
    write_page(folder, tables, name="Comparison", facts=facts, verdicts=caveats, failures=[], figures={})
    return results, caveats


def _results(named: dict[str, Findings]) -> Table:
    rows = pd.concat(each.reported().assign(study=name) for name, each in named.items())
    metrics, body = ("acc", "asr", "pacc", "fpr", "tpr"), []
    for attack, own in rows.groupby("column", sort=False):
        for title, mine in sorted(own.groupby("title"), key=lambda group: group[1].defense.iloc[0] != "none"):
            for study, found in mine.groupby("study", sort=False):
                body.append([str(attack), str(title), str(study), str(len(found)), *(cell(found[m]) for m in metrics)])
    caption = "Mean ± deviation over n seeds. A tuned defense is at its winner."
    return Table(
        "Report split, in percent", ["Attack", "Defense", "Study", "n", *map(str.upper, metrics)], body, 3, caption
    )


def _differences(named: dict[str, Findings]) -> Table:
    left_out = {"name": True, "resources": True, "history": True, "attacks": True, "dataset": {"path"}}
    settings = [flatten(each.study.model_dump(mode="json", exclude=left_out)) for each in named.values()]  # type: ignore[arg-type]
    lines = ([key, *(str(each.get(key, "–")) for each in settings)] for key in {k: 0 for s in settings for k in s})
    return Table("Settings that differ", ["Setting", *named], [line for line in lines if len(set(line[1:])) > 1], 1)
