"""`mmac predict` and `mmac export`: using a saved guard."""

import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

from mmac.cli.errors import friendly
from mmac.cli.output import COLUMNS, print_csv, print_json, print_table, printable
from mmac.core.errors import MMACError

if TYPE_CHECKING:
    from mmac.guard.guard import Guard

GuardFolder = Annotated[Path, Argument(metavar="DIR", help="The folder that `mmac repair` wrote.")]


BATCH = 64  # images decoded at a time


def predict(
    folder: GuardFolder,
    images: Annotated[list[Path], Argument(help="Image files, folders, .npz or Parquet.")],
    style: Annotated[Literal["table", "csv", "json"], Option("--format", case_sensitive=False)] = "table",
    device: str = "auto",
) -> None:
    """Classify images through a guard, and flag those that look triggered."""
    with friendly():
        for path in images:
            if not path.exists():
                raise MMACError(f"There is no file or folder {path}. Check the path.")
        from mmac.guard.loading import load

        guard, problems, notes = load(folder, device=device), [0], list[str]()
        {"table": print_table, "csv": print_csv, "json": print_json}[style](_verdicts(guard, images, problems, notes))
        print(*map(printable, notes), sep="\n", file=sys.stderr)
        if problems[0]:
            raise typer.Exit(1)


def export(
    folder: GuardFolder,
    file: Annotated[Path, Argument(help="NAME.pt2 or NAME.onnx.")],
    repaired: Annotated[bool, Option("--repaired", help="Only the repaired model, from images to logits.")] = False,
) -> None:
    """Write a guard as one file that runs without this package."""
    with friendly():
        from mmac.guard.exporting import check_export
        from mmac.guard.loading import load

        check_export(file)
        load(folder, device="cpu").export(file, repaired)
        outputs = "logits" if repaired else "label, flagged, score and p_value"
        print(f"Wrote {file}. It takes float NCHW images in [0, 1], and returns {outputs}.")


def _verdicts(guard: "Guard", paths: list[Path], problems: list[int], notes: list[str]) -> Iterator[dict[str, Any]]:
    """A row for each readable image. Those that are not are named as they come, and counted in `problems`.

    At the end, `notes` gets the totals, and a warning if far more images are doubtful than promised.
    """
    from mmac.data.user import stream_images

    def readable() -> Iterator[tuple[str, Any]]:
        for name, image in stream_images(paths, guard.network.shape, guard.record.framing):
            if isinstance(image, MMACError):
                problems[0] += 1
                print(printable(f"Error: {image}"), file=sys.stderr)
            else:
                yield name, image

    stream, names, monitor, flagged, changed = readable(), guard.record.class_names, guard.monitor(), 0, 0
    while batch := list(islice(stream, BATCH)):
        verdict = guard.predict([image for _, image in batch])
        monitor.update(verdict)
        flagged, changed = flagged + int(verdict.flagged.sum()), changed + int(verdict.changed.sum())
        columns = (*(field.tolist() for field in verdict), verdict.signal, verdict.changed.tolist())
        for (name, _), label, *rest in zip(batch, *columns, strict=True):
            word = "(rejected)" if label < 0 else names[label] if names else None
            yield dict(zip(COLUMNS, (name, label, word, *rest), strict=True))
    drift = monitor.report()
    notes += [f"{drift.inputs:,} images: {flagged:,} flagged, {changed:,} answers changed."]
    notes += [f"Warning: {drift.message}"] if drift.message else []
