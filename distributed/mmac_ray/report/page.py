"""One self-contained HTML page, and the tables beside it."""

import base64
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import matplotlib
from jinja2 import Environment, PackageLoader

from mmac.core.errors import MMACError
from mmac.core.files import write_atomically
from mmac.defenses import family_of
from mmac.method.config_file import dumps
from mmac_ray.report import grids, pareto, search_figures, victim_figures
from mmac_ray.report.canvas import STYLE, Plate
from mmac_ray.report.findings import Findings
from mmac_ray.report.table import Table
from mmac_ray.report.tables import tables
from mmac_ray.storage.folder import REPORT, WINNERS
from mmac_ray.study.plan import plan

MAX_EXAMPLES = 12


def plates(findings: Findings) -> dict[str, Plate]:
    """Every figure that the study has the results for."""
    examples = findings.examples(MAX_EXAMPLES)
    of_victims = ("samples", "activations", "histograms", "roc", "curves") if examples else ()
    with matplotlib.rc_context(STYLE):
        drawn = {name: getattr(victim_figures, name)(examples) for name in of_victims}
        drawn |= {name: getattr(search_figures, name)(findings) for name in ("trade_off", "importance", "against_beta")}
        drawn["pareto"] = pareto.figure(findings)
        drawn |= {f"grid_{index}_figure": grids.figure(each) for index, each in enumerate(grids.grid_rows(findings), 1)}
    return {name: plate for name, plate in drawn.items() if plate}


def write_report(findings: Findings) -> dict[str, bytes]:
    """Write report.html, tables/ and winners/. Returns those files and the figures, for MLflow."""
    study, figures = findings.study, plates(findings)
    shareable = study.model_copy(update={"dataset": study.dataset.but(path=None)})  # it gets sent around
    facts = dict(line.split(":", 1) for line in plan(shareable).splitlines()[1:])
    facts["Images"] = ", ".join(f"{count:,} {part}" for part, count in findings.outcome["images"].items())
    facts["Devices"] = ", ".join(findings.rows.device.unique())
    failures, verdicts = findings.outcome["failures"], findings.verdicts()
    files = write_page(
        findings.folder,
        tables(findings),
        name=study.name,
        facts=facts,
        verdicts=verdicts,
        failures=failures,
        figures=figures,
    )
    for defense in (name for name in study.defenses if family_of(name).method):
        with suppress(MMACError):  # it has no winner
            name = f"{WINNERS}/{defense}.json"
            files[name] = dumps(findings.winner(defense)).encode()
            write_atomically(findings.folder / name, files[name])
    return files | {f"figures/{name}.png": figure.png for name, figure in figures.items()}


def write_page(folder: Path, found: Mapping[str, Table], **content: Any) -> dict[str, bytes]:
    """Write report.html, and each table in three formats. `content` fills the rest of page.html."""
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    files = {REPORT: environment.get_template("page.html").render(tables=found, **content).encode()}
    for name, table in found.items():
        for suffix, text in (("md", table.markdown()), ("csv", table.csv()), ("tex", table.latex())):
            # Without the byte-order mark, Excel misreads ± and β.
            files[f"tables/{name}.{suffix}"] = text.encode("utf-8-sig" if suffix == "csv" else "utf-8")
    for name, data in files.items():
        write_atomically(folder / name, data)
    return files
