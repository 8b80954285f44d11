"""python -m benchmarks.harmless DIR...: what finished studies' guards cost on harmlessly changed images.

Each study leaves a file in results/harmless, with the plain and the guarded accuracy of each victim under each change.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd
import torch
import torch.nn.functional as F
import typer
from torch import Tensor
from torchvision.transforms.functional import InterpolationMode, rotate

from benchmarks.keep import Kept
from benchmarks.saved import Row, keep_graded, saved_guards
from mmac.core.pixels import as_bytes, as_float
from mmac.core.seeding import stream
from mmac.guard.probes.camera import as_jpeg, blurred
from mmac_ray.report.findings import Findings
from mmac_ray.report.table import Table
from mmac_ray.study.context import gather

EVERY = 4  # of the report images, one is used


def _resized(x: Tensor, *size: int) -> Tensor:
    return F.interpolate(x, size, mode="bilinear", antialias=True)


def _letterboxed(x: Tensor) -> Tensor:
    bar = round(0.1 * x.shape[2])
    return F.pad(_resized(x, x.shape[2] - 2 * bar, x.shape[3]), [0, 0, bar, bar])


# The guard's defaults may be chosen on the first six and the letterbox, and on none of the others.
CHANGES: dict[str, Callable[[Tensor], Tensor]] = {
    "noise, σ = 0.02": lambda x: x + 0.02 * torch.randn(x.shape, generator=stream("harmless")),
    "sharpened": lambda x: 2 * x - blurred(x, 0.6),
    "JPEG, quality 75": lambda x: as_jpeg(x, 75),
    "blurred, σ = 0.5": lambda x: blurred(x, 0.5),
    "dimmed to 70%": lambda x: 0.7 * x,
    "tinted": lambda x: x * torch.linspace(1.1, 0.85, x.shape[1])[:, None, None],
    "letterboxed": _letterboxed,
    "gamma 0.7 (unseen)": lambda x: x**0.7,
    "resized to 3/4 and back (unseen)": lambda x: _resized(
        _resized(x, *(3 * n // 4 for n in x.shape[2:])), *x.shape[2:]
    ),
    "rotated by 5° (unseen)": lambda x: rotate(x, 5, InterpolationMode.BILINEAR),
}


def graded(findings: Findings) -> Iterator[Row]:
    """Two rows for each victim and change: the plain model's accuracy, and the guard's."""
    context = gather(findings.study)
    images, labels = map(torch.tensor, context.data.test.take(context.cut.report[::EVERY]))
    for about, guard in saved_guards(findings):
        for name, change in CHANGES.items():
            verdict = guard.predict(as_bytes(change(as_float(images)).clamp(0, 1)))
            for defense, answers in (("none", verdict.original), ("guard", verdict.label)):
                accuracy = 100 * float((answers == labels).float().mean())
                yield about | {"defense": defense, "note": name, "acc": accuracy}


def table(kept: list[Kept]) -> Table:
    """A change in each row: the plain models' mean ACC, and the points that the guard loses on top of that."""
    rows, body = pd.concat(each.rows for each in kept), []
    for name, own in rows.groupby("note", sort=False):
        accuracy = own.pivot_table("acc", "victim", "defense")
        lost = accuracy["none"] - accuracy["guard"]
        figures = (accuracy["none"].mean(), lost.mean(), lost.max())
        body.append([str(name), *(f"{each:z.1f}" for each in figures), f"{(lost > 3.001).sum()} of {len(lost)}"])
    return Table("", ["Change", "Plain ACC", "Mean loss", "Worst loss", "Models that lose over 3"], body, 1)


def main(folders: list[Path]) -> None:
    """Grade each study's guards. `make tables` then brings the docs up to date."""
    keep_graded("harmless", graded, folders)


if __name__ == "__main__":
    typer.run(main)
