"""The `mmac` command. Heavy libraries are imported only once the input is known to be valid."""

import copy
import os
import socket
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from typer import Argument, Option

from mmac.cli import calibrate_command, evaluate_command, predict_command, repair_command, scan_command
from mmac.cli.errors import friendly
from mmac.core.errors import MMACError
from mmac_ray.cli.options import Address, Data, DryRun, NewSearch, Out, Settings, given_keys

Folder = Annotated[Path, Argument(metavar="DIR", help="A study's folder.")]

app = typer.Typer(
    help="Guard image classifiers that may be backdoored, and study attacks and defenses at scale.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _check_full_install(command: str) -> None:
    """The guard can be installed without what studies need."""
    needed = ("ray", "mlflow", "optuna", "pandas", "matplotlib", "plotly", "ruamel", "filelock")
    if missing := [name for name in needed if find_spec(name) is None]:
        raise MMACError(
            f"mmac {command} needs {', '.join(missing)}, which this install of the guard alone lacks. "
            "To add them, run in the checkout: pip install ."
        )


@app.command()
def sweep(
    file: Annotated[Path | None, Argument(metavar="[STUDY.yaml]", help="Without it, the built-in study.")] = None,
    out: Out = None,
    data: Data = None,
    settings: Settings = None,
    address: Address = None,
    dry_run: DryRun = False,
    new_search: NewSearch = False,
) -> None:
    """Train attacked models, search their repairs, and record it all in MLflow."""
    with friendly():
        _check_full_install("sweep")
        from mmac_ray.cli.launch import launch
        from mmac_ray.storage.folder import STUDY, stored_study
        from mmac_ray.study.files import read_study, resolve
        from mmac_ray.study.presets import BUILT_IN, built_in

        study = resolve(read_study(file) if file else copy.deepcopy(BUILT_IN), settings or [], data)
        folder = out or Path("runs", study.name)
        resumes = not (file or new_search) and (folder / STUDY).exists()
        if resumes and stored_study(folder).search.tune != study.search.tune:
            study = resolve(given_keys(built_in()), settings or [], data)  # it keeps the searches that it began with
        launch([(study, folder)], address, dry_run, new_search)


@app.command()
def status(folder: Folder) -> None:
    """Show how far a study has come, what its workers are doing, and what has failed."""
    with friendly():
        _check_full_install("status")
        from mmac_ray.storage.status import describe_status

        print(describe_status(folder))


@app.command()
def report(
    folder: Annotated[list[Path], Argument(metavar="DIR...", help="A study's folder, or several to compare.")],
    out: Annotated[
        Path | None, Option(help="For several: the comparison's folder; runs/comparison by default.")
    ] = None,
) -> None:
    """Write a study's report.html and tables from its results so far, or compare several studies."""
    with friendly():
        _check_full_install("report")
        from mmac_ray.report.findings import Findings

        studies = [Findings(each) for each in dict.fromkeys(folder if isinstance(folder, list) else [folder])]
        from mmac_ray.report.comparison import write_comparison
        from mmac_ray.report.page import write_report
        from mmac_ray.report.terminal import print_summary, print_table
        from mmac_ray.tracking.database import relocate

        if len(studies) > 1:
            out = out or Path("runs", "comparison")
            table, caveats = write_comparison(studies, out)
            print_table(Console(), table)
            print(*caveats, f"Report: {out / 'report.html'}", sep="\n")
            return
        if out:
            raise MMACError("--out is for a comparison. One study's report goes into its own folder: leave --out off.")
        relocate(studies[0].folder)
        write_report(studies[0])
        print_summary(Console(), studies[0])
        print(f"Report: {studies[0].folder / 'report.html'}")


@app.command()
def ui(folder: Folder, port: Annotated[int, Option(min=1, max=65535, help="On loopback.")] = 5000) -> None:
    """Open a study's records in the MLflow UI."""
    with friendly():
        _check_full_install("ui")
        from mmac_ray.storage.folder import DATABASE

        if not (folder / DATABASE).is_file():
            raise MMACError(
                f"{folder} has no {DATABASE}. Give a study's folder. If the study ran with MLFLOW_TRACKING_URI, "
                "its records are on that server."
            )
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                raise MMACError(f"Port {port} is in use. Choose another with --port.")
        from mmac_ray.tracking.database import local_uri, relocate

        relocate(folder)
        # MLflow's own front page is for language models. A study's database has one experiment.
        page = f"http://127.0.0.1:{port}/#/experiments/1/runs?workflowType=machine_learning"
        print(f"The MLflow UI is starting. Ctrl-C ends it. The study's runs are at\n{page}", flush=True)
        options = ["--backend-store-uri", local_uri(folder), "--host", "127.0.0.1", "--port", str(port)]
        command = [sys.executable, "-m", "mlflow", "server", *options, "--workers", "1", "--no-serve-artifacts"]
        os.execve(sys.executable, command, {**os.environ, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"})


app.command()(repair_command.repair)
app.command()(calibrate_command.calibrate)
app.command()(predict_command.predict)
app.command()(predict_command.export)
app.command()(scan_command.scan)
app.command()(evaluate_command.evaluate)


def run() -> None:
    """The entry point."""
    app(prog_name="mmac")
