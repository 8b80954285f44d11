"""One self-contained HTML page, and the tables beside it."""

import base64
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import matplotlib
from jinja2 import Environment, PackageLoader
from plotly.offline import get_plotlyjs

from mmac.core.errors import MMACError
from mmac.core.files import write_atomically
from mmac.defenses import family_of
from mmac.guard.config_file import dumps
from mmac_ray.report import grids, pareto, search_figures, victim_figures
from mmac_ray.report.canvas import STYLE, Plate
from mmac_ray.report.charts import charts
from mmac_ray.report.findings import Findings
from mmac_ray.report.table import Table, seeds
from mmac_ray.report.tables import tables
from mmac_ray.storage.folder import REPORT, WINNERS
from mmac_ray.study.plan import shareable_facts

MAX_EXAMPLES = 12


def plates(findings: Findings) -> dict[str, Plate]:
    """Every figure that the study has the results for."""
    examples = findings.examples(MAX_EXAMPLES)
    of_victims = ("samples", "activations", "histograms", "roc", "curves") if examples else ()
    with matplotlib.rc_context(STYLE):
        drawn = {name: getattr(victim_figures, name)(examples) for name in of_victims}
        drawn = {name: _prefaced(plate, _of_examples(findings)) for name, plate in drawn.items()}
        searches = {name: getattr(search_figures, name)(findings) for name in ("trade_off", "importance")}
        searches["pareto"] = pareto.figure(findings)
        drawn |= {name: _prefaced(plate, _of_searches(findings)) for name, plate in searches.items()}
        drawn["against_beta"] = search_figures.against_beta(findings)
        drawn |= {f"grid_{index}_figure": grids.figure(each) for index, each in enumerate(grids.grid_rows(findings), 1)}
    return {name: plate for name, plate in drawn.items() if plate}


def _prefaced(plate: Plate | None, text: str) -> Plate | None:
    return plate and plate._replace(caption=f"{text} {plate.caption}").with_panels(plate.panels, plate.columns)


def _of_examples(findings: Findings) -> str:
    """What the figures of single victims show."""
    rows = findings.rows[findings.rows.victim.isin(findings.outcome["guards"])].drop_duplicates("attack")
    search = next(iter(findings.searches))
    names = " and ".join(findings.titles[name] for name in family_of(search).members if name in findings.titles)
    trial = f"trial {findings.outcome['winner']}, the winner for {findings.titles[search]}"
    return f"{names} at {trial}, on the report split. {seeds(rows.head(MAX_EXAMPLES))}."


def _of_searches(findings: Findings) -> str:
    rows = findings.rows[(findings.rows.split == "search") & findings.rows.trial.notna() & ~findings.rows.held_out]
    return f"The complete trials of each search's last round. {seeds(rows)}."


def write_report(findings: Findings) -> dict[str, bytes]:
    """Write report.html, tables/, figures/ and winners/. Returns those files, for MLflow."""
    study, figures = findings.study, plates(findings)
    facts = shareable_facts(study)
    facts["Images"] = ", ".join(f"{count:,} {part}" for part, count in findings.outcome["images"].items())
    facts["Devices"] = ", ".join(findings.rows.device.unique())
    if any(len(search["trials"]) > 1 for search in findings.searches.values()):
        facts["Objective"] = study.search.definition
    explored = charts(findings)
    failures, verdicts = findings.outcome["failures"], findings.verdicts()
    files = write_page(
        findings.folder,
        tables(findings),
        name=study.name,
        facts=facts,
        verdicts=verdicts,
        failures=failures,
        figures=figures,
        charts=explored,
        charts_caption=_of_searches(findings),
        plotly=get_plotlyjs() if explored else "",
    )
    more = {f"figures/{file}": data for name, plate in figures.items() for file, data in plate.files(name).items()}
    for defense in (name for name in study.defenses if family_of(name).method):
        with suppress(MMACError):  # it has no winner
            more[f"{WINNERS}/{defense}.json"] = dumps(findings.winner(defense)).encode()
    for name, data in more.items():
        write_atomically(findings.folder / name, data)
    return files | more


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
