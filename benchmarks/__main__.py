"""python -m benchmarks [PART]... [--data CIFAR10]"""

import os
from pathlib import Path
from pkgutil import resolve_name
from typing import Annotated

import typer

from mmac.cli.errors import friendly
from mmac.core.errors import MMACError, suggestion
from mmac_ray.tracking.provenance import machine

PARTS = {
    "startup": "benchmarks.startup:run",
    "repair": "benchmarks.repair:run",
    "guard": "benchmarks.repair:guard",
    "releases": "benchmarks.releases:run",
    "photographs": "benchmarks.releases:photographs",
    "activations": "benchmarks.activations:run",
    "predict": "benchmarks.predict:run",
    "size": "benchmarks.scaling:size",
    "resnet50": "benchmarks.imagenet:resnet50",
    "vit": "benchmarks.imagenet:vit",
    "vit-brief": "benchmarks.imagenet:vit_brief",
    "trials": "benchmarks.scaling:trials",
    "driver": "benchmarks.driver:run",
    "sweep": "benchmarks.sweep:run",
    "training": "benchmarks.training:run",
    "gpu": "benchmarks.gpu:run",
    "quality": "benchmarks.quality:run",
}


def main(
    parts: Annotated[
        list[str] | None, typer.Argument(help=f"Of {', '.join(PARTS)}; all but vit-brief by default.")
    ] = None,
    data: Annotated[Path | None, typer.Option(help="CIFAR-10; downloaded by default.")] = None,
) -> None:
    """Run benchmarks. Nothing else should use the machine meanwhile."""
    with friendly():
        for part in set(parts or ()) - set(PARTS):
            raise MMACError(f"There is no benchmark '{part}'. {suggestion(part, PARTS)}")
        print(machine())
        os.environ["MMAC_REUSE"] = "0"  # or a timed study could take its results from an earlier one
        for part in parts or [name for name in PARTS if name != "vit-brief"]:  # which `vit` outdoes
            print(f"\n{part}", flush=True)
            resolve_name(PARTS[part])(data)


if __name__ == "__main__":
    typer.run(main)
