"""From checked studies to their plans, and on to the driver."""

import signal
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich.console import Console

from mmac_ray.execution.cluster import choose_address, connected
from mmac_ray.execution.nodes import describe, describe_this_machine, live_nodes
from mmac_ray.execution.startup import preload
from mmac_ray.storage.folder import STUDY, check_resumable, stored_study
from mmac_ray.study.defense_specs import defense_specs
from mmac_ray.study.plan import plan
from mmac_ray.study.resuming import kept_options, resumed
from mmac_ray.study.schema import Study
from mmac_ray.study.search import REBUILT_SEARCHERS

if TYPE_CHECKING:
    from mmac_ray.study.context import StudyContext


def announce(asked: Study, folder: Path, new_search: bool = False) -> Study:
    """Print the plan, and return the study to run: the one asked for, with what it keeps from the folder's."""
    study = resumed(asked, stored_study(folder), new_search) if (folder / STUDY).exists() else asked
    print(f"\n{plan(study)}\nFolder:   {folder}", flush=True)
    if kept := kept_options(asked, study):
        print(f"Resumed:  options that were not given are as the study began: {', '.join(kept)}")
    return study


def prepare(study: Study, folder: Path) -> "StudyContext":
    """Load what a study needs, and check all that can be checked before any work."""
    from mmac_ray.study.context import gather

    context = gather(study)
    check_resumable(folder, study, context.inputs)
    if study.search.searcher not in REBUILT_SEARCHERS:
        from mmac_ray.tuning.proposals import proposer

        for spec in (spec for spec in context.specs if spec.trials > 1):
            proposer(spec, study.search)
    counts = "{train:,} training, {clean:,} clean, {search:,} search, {report:,} report".format(**context.counts)
    print(f"Images:   {counts}", flush=True)
    return context


def launch(studies: Sequence[tuple[Study, Path]], address: str | None, dry_run: bool, new_search: bool = False) -> None:
    """Check every study and print its plan, then run each in its folder."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    address = choose_address(address)
    from mmac_ray.study.estimate import estimate

    ready = []
    for asked, folder in studies:
        study = announce(asked, folder, new_search)
        if dry_run and study.dataset.path is None and study.dataset.name.startswith("cifar"):
            defense_specs(study)
            print("Images:   to be downloaded, unless --data gives them")
            continue
        ready.append((context := prepare(study, folder), folder))
        if dry_run:
            print(f"Time:     {estimate(context)}", flush=True)
    if dry_run:
        with connected(address) if address else nullcontext():
            print(describe(live_nodes(), embedded=False) if address else describe_this_machine())
        return
    preload("mmac_ray.cli.driver")
    from mmac_ray.cli.driver import drive

    try:
        succeeded = [drive(context, folder, address, Console()) for context, folder in ready]
    except KeyboardInterrupt:
        print("Stopped. Finished work is kept: run the same command to resume.", file=sys.stderr)
        raise typer.Exit(130) from None
    if not all(succeeded):
        raise typer.Exit(1)
