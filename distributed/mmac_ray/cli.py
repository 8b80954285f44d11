"""The `mmac` command. Heavy libraries are imported only once the input is known to be valid."""

import os
import signal
import socket
import sys
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from typer import Argument, Option

from mmac import cli as guarding
from mmac.cli import friendly
from mmac.errors import MMACError
from mmac.schema import canonical
from mmac_ray.cluster import choose_address, connected
from mmac_ray.folder import DATABASE, check_resumable
from mmac_ray.nodes import describe, describe_this_machine, live_nodes
from mmac_ray.plan import plan
from mmac_ray.presets import built_in
from mmac_ray.startup import preload
from mmac_ray.study import Study
from mmac_ray.study_file import read_study, resolve

Out = Annotated[Path | None, Option(help="The study's folder; runs/NAME by default. An existing study resumes.")]
Data = Annotated[Path | None, Option(help="Where the data set is.")]
Settings = Annotated[list[str] | None, Option("--set", metavar="KEY.PATH=VALUE", help="Change a key; repeatable.")]
Address = Annotated[str | None, Option(help="A Ray cluster: HOST:PORT or auto. Else RAY_ADDRESS, else embedded.")]
DryRun = Annotated[bool, Option("--dry-run", help="Check the study and its data, print the plan, and stop.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A study's folder.")]

app = typer.Typer(
    help="Repair backdoored image classifiers (MMAC), guard them (MMDF), and study both at scale.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.command()
def sweep(
    file: Annotated[Path | None, Argument(metavar="[STUDY.yaml]", help="Without it, the built-in study.")] = None,
    out: Out = None,
    data: Data = None,
    settings: Settings = None,
    address: Address = None,
    dry_run: DryRun = False,
) -> None:
    """Train attacked models, search their repairs, and record it all in MLflow."""
    with friendly():
        study = resolve(read_study(file) if file else _keys(built_in()), settings or [], data)
        _launch([(study, out or Path("runs", study.name))], address, dry_run)


@app.command()
def report(folder: Folder) -> None:
    """Write report.html and the tables again, from a study's stored results."""
    with friendly():
        from mmac_ray.report.findings import Findings

        findings = Findings(folder)
        from mmac_ray.report.page import write_report
        from mmac_ray.report.terminal import print_summary
        from mmac_ray.tracking import relocate

        relocate(folder)
        write_report(findings)
        print_summary(Console(), findings)
        print(f"Report: {folder / 'report.html'}")


@app.command()
def ui(folder: Folder, port: Annotated[int, Option(min=1, max=65535, help="On loopback.")] = 5000) -> None:
    """Open a study's records in the MLflow UI."""
    with friendly():
        if not (folder / DATABASE).is_file():
            raise MMACError(
                f"{folder} has no {DATABASE}. Give a study's folder. If the study ran with MLFLOW_TRACKING_URI, "
                "its records are on that server."
            )
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                raise MMACError(f"Port {port} is in use. Choose another with --port.")
        from mmac_ray.tracking import local_uri, relocate

        relocate(folder)
        # MLflow's own front page is for language models. A study's database has one experiment.
        page = f"http://127.0.0.1:{port}/#/experiments/1/runs?workflowType=machine_learning"
        print(f"The MLflow UI is starting. Ctrl-C ends it. The study's runs are at\n{page}", flush=True)
        options = ["--backend-store-uri", local_uri(folder), "--host", "127.0.0.1", "--port", str(port)]
        command = [sys.executable, "-m", "mlflow", "server", *options, "--workers", "1", "--no-serve-artifacts"]
        os.execve(sys.executable, command, {**os.environ, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"})


app.command()(guarding.repair)
app.command()(guarding.predict)
app.command()(guarding.export)


def run() -> None:
    """The entry point."""
    app(prog_name="mmac")


def main(studies: Study | Mapping[str, Study | Sequence[Study]]) -> None:
    """Give a script the options of `mmac sweep`, run its study, and exit.

    A mapping offers its keys through `--scale`; the first is the default. Several studies at one scale run
    in turn, each in a folder of its own, and `--data` is then the folder that holds their data sets.
    """
    scales = {"default": studies} if isinstance(studies, Study) else studies
    script = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

    @script.command(help=sys.modules["__main__"].__doc__)
    def command(
        scale: str = Option(next(iter(scales)), help=f"One of: {', '.join(scales)}.", hidden=len(scales) == 1),
        out: Out = None,
        data: Data = None,
        settings: Settings = None,
        address: Address = None,
        dry_run: DryRun = False,
    ) -> None:
        with friendly():
            try:
                scale = canonical(scale, scales, "scale")
            except ValueError as error:
                raise MMACError(str(error)) from None
            if len(scales) > 1:
                print(f"Scale:    {scale} (--scale {' | '.join(scales)})")
            chosen = scales[scale]
            if isinstance(chosen, Study):
                study = resolve(_keys(chosen), settings or [], data)
                _launch([(study, out or Path("runs", study.name))], address, dry_run)
            else:
                each = [resolve(_keys(s), settings or [], data and _within(data, s.dataset.name)) for s in chosen]
                _launch([(study, (out or Path("runs")) / study.name) for study in each], address, dry_run)

    script()


def _keys(study: Study) -> dict[str, Any]:
    return study.model_dump(mode="json", exclude_unset=True)


def _within(folder: Path, dataset: str) -> Path:
    found = sorted(
        p
        for p in folder.glob("*")
        if p.name.lower().replace("-", "").replace("_", "").startswith(dataset.replace("_", ""))
    )
    return found[0] if found else folder / dataset


def _launch(studies: Sequence[tuple[Study, Path]], address: str | None, dry_run: bool) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    address = choose_address(address)
    from mmac_ray.materials import baseline_options, gather

    ready = []
    for study, folder in studies:
        print(f"\n{plan(study)}\nFolder:   {folder}", flush=True)
        if dry_run and study.dataset.path is None and study.dataset.name.startswith("cifar"):
            baseline_options(study)
            print("Images:   to be downloaded, unless --data gives them")
            continue
        materials = gather(study)
        check_resumable(folder, study, materials.inputs)
        counts = (
            len(part)
            for part in (
                materials.data.train.labels,
                materials.clean().labels,
                materials.cut.search,
                materials.cut.report,
            )
        )
        print("Images:   {:,} training, {:,} clean, {:,} search, {:,} report".format(*counts), flush=True)
        ready.append((materials, folder))
    if dry_run:
        with connected(address) if address else nullcontext():
            print(describe(live_nodes(), embedded=False) if address else describe_this_machine())
        return
    preload("mmac_ray.driver")
    from mmac_ray.driver import drive

    try:
        succeeded = [drive(materials, folder, address, Console()) for materials, folder in ready]
    except KeyboardInterrupt:
        print("Stopped. Finished work is kept: run the same command to resume.", file=sys.stderr)
        raise typer.Exit(130) from None
    if not all(succeeded):
        raise typer.Exit(1)
