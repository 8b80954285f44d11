"""A study's closing summary."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mmac_ray.report.findings import Findings
from mmac_ray.report.tables import summary_table


def print_summary(console: Console, findings: Findings) -> None:
    """The table, the best configuration, and whatever failed."""
    summary = summary_table(findings)
    table = Table(title=summary.title, box=box.SIMPLE_HEAD, title_justify="left", pad_edge=False)
    for index, name in enumerate(summary.header):
        table.add_column(name, justify="left" if index < summary.labels else "right", overflow="fold")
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
    failures = findings.outcome["failures"]
    lines = findings.verdicts() + ([f"{len(failures)} FAILED:"] if failures else []) + [f"  {f}" for f in failures]
    console.print("\n".join(lines), markup=False, highlight=False, soft_wrap=True)
