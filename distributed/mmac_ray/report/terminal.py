"""A study's closing summary."""

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from mmac_ray.report.findings import Findings
from mmac_ray.report.table import Table
from mmac_ray.report.tables import study_tables, summary_table
from mmac_ray.storage.folder import LOG

MAX_ROWS = 60  # of a grid's table, in the terminal
LEGEND = (
    "ACC is accuracy on clean images. Of triggered images, ASR get the attacker's class and PACC their own.\n"
    "FPR and TPR are the clean and the triggered images that are flagged. A search's objective is PACC − ASR\n"
    "unless the study sets another, and study.log has each trial's options."
)


def print_summary(console: Console, findings: Findings) -> None:
    """The tables, the best configuration, and whatever failed."""
    print_table(console, summary_table(findings))
    lines = [LEGEND, "", *findings.verdicts()]
    for name, table in study_tables(findings).items():
        if len(table.rows) <= MAX_ROWS:
            print_table(console, table)
        else:
            lines.append(f"{table.title}: see tables/{name}.md")
    failures = findings.outcome["failures"]
    lines += [f"{len(failures)} FAILED:", *(f"  {failure}" for failure in failures)] if failures else []
    lines += [f"Tracebacks: {findings.folder / LOG}"] if failures and (findings.folder / LOG).exists() else []
    console.print("\n".join(lines), markup=False, highlight=False, soft_wrap=True)


def print_table(console: Console, summary: Table) -> None:
    """A table, with a section for each value of its first column."""
    table = RichTable(title=Text(summary.title), box=box.SIMPLE_HEAD, title_justify="left", pad_edge=False)
    for index, name in enumerate(summary.header):
        table.add_column(Text(name), justify="left" if index < summary.labels else "right", overflow="fold")
    previous = None
    for attack, *cells in summary.rows:
        if previous not in (None, attack):
            table.add_section()
        table.add_row(*map(Text, ["" if attack == previous else attack, *cells]))
        previous = attack
    console.print()
    if not console.is_terminal:  # a log has no edge to wrap at
        console.width = 200
    console.print(table)
