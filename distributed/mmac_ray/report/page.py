"""One self-contained HTML page, and the tables beside it."""

import base64

import matplotlib
from jinja2 import Environment, PackageLoader

from mmac.core.files import write_atomically
from mmac_ray.report import search_figures, victim_figures
from mmac_ray.report.canvas import STYLE, Plate
from mmac_ray.report.findings import Findings
from mmac_ray.report.tables import tables
from mmac_ray.storage.folder import REPORT
from mmac_ray.study.plan import plan

MAX_EXAMPLES = 12


def plates(findings: Findings) -> dict[str, Plate]:
    """Every figure that the study has the results for."""
    examples = findings.examples(MAX_EXAMPLES)
    of_victims = ("samples", "activations", "histograms", "roc", "curves") if examples else ()
    with matplotlib.rc_context(STYLE):
        drawn = {name: getattr(victim_figures, name)(examples) for name in of_victims}
        drawn |= {name: getattr(search_figures, name)(findings) for name in ("trade_off", "importance", "against_beta")}
    return {name: plate for name, plate in drawn.items() if plate}


def write_report(findings: Findings) -> dict[str, bytes]:
    """Write report.html and tables/. Returns those files and the figures, for MLflow."""
    found, figures = tables(findings), plates(findings)
    shareable = findings.study.model_copy(
        update={"dataset": findings.study.dataset.but(path=None)}
    )  # it gets sent around
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    page = environment.get_template("page.html").render(
        name=findings.study.name,
        plan=[line.split(":", 1) for line in plan(shareable).splitlines()[1:]],
        outcome=findings.outcome,
        devices=", ".join(findings.rows.device.unique()),
        verdicts=findings.verdicts(),
        tables=found,
        figures=figures,
    )
    files = {REPORT: page.encode()}
    for name, table in found.items():
        for suffix, text in (("md", table.markdown()), ("csv", table.csv()), ("tex", table.latex())):
            # Without the byte-order mark, Excel misreads ± and β.
            files[f"tables/{name}.{suffix}"] = text.encode("utf-8-sig" if suffix == "csv" else "utf-8")
    for name, content in files.items():
        write_atomically(findings.folder / name, content)
    return files | {f"figures/{name}.png": figure.png for name, figure in figures.items()}
