"""python -m benchmarks.keep DIR...: put finished studies' figures into results/, from which the docs' tables come."""

import json
import shlex
from collections import ChainMap
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import pandas as pd
import typer

from mmac.cli.errors import friendly
from mmac.core.errors import MMACError
from mmac.core.files import write_atomically
from mmac.guard.config import RepairConfig
from mmac_ray.report.findings import Findings
from mmac_ray.storage.folder import is_running
from mmac_ray.storage.store import check_format
from mmac_ray.study.schema import Study

FORMAT = 2
DIGITS = 4  # of a figure in a file
SHARED = ("commit", "version", "machine", "images", "repair", "held_out")  # by the studies of one file
JOINED = ("titles", "winners")  # from all of them
USUAL = RepairConfig.mmdf()  # a study's `repair`. A file has what differs from it
RESULTS = Path(__file__).parents[1] / "results"
WORDS = ["victim", "attack", "trigger", "seed", "defense", "attack_failed", "given_target", "note", "signals"]
FIGURES = ["acc", "asr", "pacc", "fpr", "tpr", "auc", "scan_score", "named_target", "seconds", "changed", "class_loss"]


class Kept(NamedTuple):
    """A study's rows on the report split, with each tuned defense at its winner, and all else that its file says.

    The rows of its grids' cells stand apart, in `cells`.
    """

    rows: pd.DataFrame
    about: dict[str, Any]
    cells: pd.DataFrame = pd.DataFrame()


def keep(folder: Path, into: Path = RESULTS) -> Path:
    """Write one study's file. Its rows replace those that other files have for the same defense on the same victim."""
    study, about, rows = _figures(folder)
    write(path := into / f"{study.name}.json", study, about, rows)
    return path


def keep_together(folders: Sequence[Path], name: str, into: Path = RESULTS) -> Path:
    """Write several studies of one family to one file, as when only some defenses ran on every seed.

    A result file may stand in for its study's folder, so that rivals can be added when that is gone. All must come from
    one commit and machine, and where they share a victim, have the same copy of it. Of two rows for one defense on one
    victim, the first is kept.
    """
    abouts, parts = zip(*map(_part, folders), strict=True)
    differing = [key for key in SHARED if any(about.get(key) != abouts[0].get(key) for about in abouts)]
    rows = pd.concat(parts)
    copies = rows[rows.defense == "none"].round(DIGITS).drop_duplicates(["victim", "acc", "asr"])
    if copies.victim.duplicated().any():
        differing.append("copies of a victim")
    if differing:
        raise MMACError(f"These studies differ in their {', '.join(differing)}. Keep them apart, or run them again.")
    if any("grids" in about for about in abouts):
        raise MMACError("A study with grids needs a file of its own. Keep it without --together.")
    about = abouts[0] | {key: dict(ChainMap(*(each.get(key, {}) for each in abouts))) for key in JOINED}
    about["command"] = " && ".join(dict.fromkeys(part for each in abouts for part in each["command"].split(" && ")))
    _replace(path := into / f"{name}.json", about, rows.drop_duplicates(["victim", "defense"]))
    return path


def _part(path: Path) -> tuple[dict[str, Any], pd.DataFrame]:
    if path.suffix == ".json" and path.is_file():
        rows, about, _ = read(path)
        return about | {"format": FORMAT}, rows
    study, about, rows = _figures(path)
    return about | _settings(study), rows


def _figures(folder: Path) -> tuple[Study, dict[str, Any], pd.DataFrame]:
    if folder.is_dir() and is_running(folder):
        raise MMACError(f"The study in {folder} is still running. Keep it when it has finished.")
    findings = Findings(folder)
    study, outcome = findings.study, findings.outcome
    if outcome["failures"] or not outcome.get("origin"):
        raise MMACError(f"{folder} has failed work, or does not say what made it. Run its sweep again.")
    if findings.other_versions:
        raise MMACError(f"{folder} has results that its commit did not compute. Run its sweep into another --out.")
    about = outcome["origin"] | {key: outcome[key] for key in ("images", "titles")}
    about["winners"] = {name: (findings.trial("winner", name) or {}).get("params") for name in findings.searches}
    about["command"] = shlex.join(
        Path(word).name if word[:1] == "/" else word for word in shlex.split(about["command"])
    )
    if grids := outcome["grids"]:
        own = study.repair.model_dump(mode="json") | {"clean_per_class": study.splits.clean_per_class}
        about |= {"grids": grids, "own": {name: own.get(name) for grid in grids for name in grid["axes"]}}
    return study, about, pd.concat([findings.reported(), findings.rows.dropna(subset="cell")])


def _settings(study: Study) -> dict[str, Any]:
    usual, own = (config.model_dump(mode="json") for config in (USUAL, study.repair))
    repair = {name: value for name, value in own.items() if value != usual[name]}
    return {"repair": repair, "held_out": list(study.search.held_out)}


def write(path: Path, study: Study, about: dict[str, Any], rows: pd.DataFrame) -> None:
    """Write a result file. `about` has the origin, the counts of images and the defenses' titles."""
    _replace(path, about | _settings(study), rows)


def _replace(path: Path, about: dict[str, Any], rows: pd.DataFrame) -> None:
    columns = WORDS + FIGURES + ["cell"] * ("grids" in about)
    values = json.loads(rows.reindex(columns=columns).to_json(orient="values", double_precision=DIGITS))
    _write(path, {"format": FORMAT} | about | {"columns": columns}, values)
    supersede(path)


def supersede(path: Path) -> None:
    """Take this file's measurements out of its neighbours. Each keeps its undefended rows, and one with grids all."""
    new = read(path)
    measured = {pair for pair in zip(new.rows.victim, new.rows.defense, strict=True) if pair[1] != "none"}
    for other in set(path.parent.glob("*.json")) - {path}:
        about = json.loads(other.read_bytes())
        rows, victim, defense = about.pop("rows"), *map(about["columns"].index, ("victim", "defense"))
        left = [row for row in rows if (row[victim], row[defense]) not in measured]
        alike = all(about.get(key, {}) == new.about.get(key, {}) for key in ("images", "repair"))
        if alike and "grids" not in about and len(left) < len(rows):
            _write(other, about, left)


def _write(path: Path, about: dict[str, Any], rows: list[list[Any]]) -> None:
    lines = [f" {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}," for key, value in about.items()]
    body = ",\n".join(f"  {json.dumps(row, ensure_ascii=False)}" for row in rows)
    write_atomically(path, "\n".join(["{", *lines, ' "rows": [', body, " ]", "}\n"]))


def read(path: Path) -> Kept:
    """Read what `keep` wrote."""
    about = json.loads(path.read_bytes())
    if "rows" not in about:
        raise MMACError(f"{path} is no result file. Name a study's folder, or a file in results/.")
    check_format(about["format"], FORMAT, path)
    rows = pd.DataFrame(about.pop("rows"), columns=about["columns"])
    rows = rows.assign(**{name: None for name in FIGURES if name not in rows}).astype(dict.fromkeys(FIGURES, float))
    rows = rows.assign(title=rows.defense.map(about["titles"]), study=path.stem, cell=rows.get("cell"))
    return Kept(rows[rows.cell.isna()].drop(columns="cell"), about, rows.dropna(subset="cell"))


def main(
    folders: list[Path],
    together: Annotated[str, typer.Option(help="Write one file of this name for all, which may be result files.")] = "",
    into: Annotated[Path, typer.Option(help="The files' folder. Only its other files lose their rows.")] = RESULTS,
) -> None:
    """Keep each study's figures. `make tables` then brings the docs up to date."""
    with friendly():
        for path in [keep_together(folders, together, into)] if together else (keep(each, into) for each in folders):
            print(path)


if __name__ == "__main__":
    typer.run(main)
