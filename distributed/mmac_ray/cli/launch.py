"""From checked studies to their plans, and on to the driver."""

import signal
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import typer
from rich.console import Console

from mmac_ray.execution.cluster import choose_address, connected
from mmac_ray.execution.nodes import describe, describe_this_machine, live_nodes
from mmac_ray.execution.startup import preload
from mmac_ray.storage.folder import STUDY, as_begun, check_resumable, read_versioned
from mmac_ray.study.contenders import contenders
from mmac_ray.study.plan import plan
from mmac_ray.study.schema import Study


def launch(studies: Sequence[tuple[Study, Path]], address: str | None, dry_run: bool) -> None:
    """Check every study and print its plan, then run each in its folder."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    address = choose_address(address)
    from mmac_ray.study.estimate import estimate
    from mmac_ray.study.materials import gather

    ready = []
    for asked, folder in studies:
        begun = (folder / STUDY).exists()
        study = as_begun(asked, Study.stored(read_versioned(folder / STUDY)["study"])) if begun else asked
        print(f"\n{plan(study)}\nFolder:   {folder}", flush=True)
        if study != asked:
            print("Resumed:  with the earlier defaults that this folder's study began with")
        if dry_run and study.dataset.path is None and study.dataset.name.startswith("cifar"):
            contenders(study)
            print("Images:   to be downloaded, unless --data gives them")
            continue
        materials = gather(study)
        check_resumable(folder, study, materials.inputs)
        print(
            "Images:   {train:,} training, {clean:,} clean, {search:,} search, {report:,} report".format(
                **materials.counts
            ),
            flush=True,
        )
        if dry_run:
            print(f"Time:     {estimate(materials)}", flush=True)
        ready.append((materials, folder))
    if dry_run:
        with connected(address) if address else nullcontext():
            print(describe(live_nodes(), embedded=False) if address else describe_this_machine())
        return
    preload("mmac_ray.cli.driver")
    from mmac_ray.cli.driver import drive

    try:
        succeeded = [drive(materials, folder, address, Console()) for materials, folder in ready]
    except KeyboardInterrupt:
        print("Stopped. Finished work is kept: run the same command to resume.", file=sys.stderr)
        raise typer.Exit(130) from None
    if not all(succeeded):
        raise typer.Exit(1)
