"""The commands that guard a user's own model. Torch is imported only once the options are known to be valid."""

import errno
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from pydantic import ValidationError
from typer import Argument, Option

from mmac.cli_output import print_csv, print_json, print_table
from mmac.config import RepairConfig
from mmac.errors import MMACError, MMACWarning
from mmac.record import BOUNDS, MODEL, RECORD, Record
from mmac.schema import explain
from mmac.specs import ModelSpec

if TYPE_CHECKING:
    from mmac.guard import Guard

GuardFolder = Annotated[Path, Argument(metavar="DIR", help="The folder that `mmac repair` wrote.")]
BATCH = 64  # images decoded at a time


@contextmanager
def friendly() -> Iterator[None]:
    """Turn bad input and a failing disk into a message and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every terminal can show β, or a user's file names
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            yield
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (MMACError, ValidationError, OSError) as error:
        message = explain(error) if isinstance(error, ValidationError) else str(error)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            message = "The disk is full. Finished work is kept: free some space, and run the same command again."
        elif isinstance(error, OSError):
            message += ". Check the path and its permissions."
        print(f"Error: {message}", file=sys.stderr)
        raise typer.Exit(2) from None


def repair(
    clean: Annotated[Path, Option(help="Clean images: class folders, an .npz file, or Parquet.")],
    out: Annotated[Path, Option(help="The folder to save the guard in.")],
    model: Annotated[
        str | None, Option(help="A built-in name, torchvision:NAME, timm:NAME, file.py:callable, or FILE.pt2.")
    ] = None,
    weights: Annotated[Path | None, Option(help="The checkpoint: safetensors, or a torch.save file.")] = None,
    mean: Annotated[str | None, Option(help="What the model subtracts, as in 0.49,0.48,0.45.")] = None,
    std: Annotated[str | None, Option(help="What it then divides by.")] = None,
    size: Annotated[str | None, Option(help="Resize images to N or HEIGHTxWIDTH pixels.")] = None,
    channels: Annotated[int | None, Option(help="1 or 3; by default, read from the model.")] = None,
    classes: Annotated[str | None, Option(help="The class order: a file with one name a line, or a,b,c.")] = None,
    activation: Annotated[str, Option(help="Of a built-in model: relu or leaky_relu.")] = "relu",
    settings: Annotated[list[str] | None, Option("--set", metavar="FIELD=VALUE", help="Of RepairConfig.")] = None,
    allow_pickle: Annotated[bool, Option("--allow-pickle", help="Load a pickle, which can run any code.")] = False,
    force: Annotated[bool, Option("--force", help="Replace a guard that is already in --out.")] = False,
) -> None:
    """Learn bounds for a model from clean images, and save the guard."""
    with friendly():
        config, shape = _config(settings or []), _size(size)
        exported = next((Path(name) for name in (model, weights) if str(name).lower().endswith(".pt2")), None)  # type: ignore[arg-type]
        if exported and model and weights and Path(model) != weights:
            raise MMACError(f"{exported} holds both the architecture and the weights. Give it alone.")
        named = {"name": model} if model and not exported else {}
        spec = ModelSpec(**named, activation=activation, mean=_numbers(mean, "mean"), std=_numbers(std, "std"))
        if channels not in (None, 1, 3):
            raise MMACError(f"--channels is {channels}. Image files have 1 or 3; an .npz file states its own.")
        _check_out(out, force)

        from rich.console import Console
        from rich.progress import Progress

        import mmac
        from mmac.data.folder import read_class_names
        from mmac.data.user import class_indices, read_clean
        from mmac.graph.tracing import Logits, checked_logits
        from mmac.hardware import pick_device
        from mmac.models.build import normalised
        from mmac.models.user import open_exported, open_named
        from mmac.training import as_float

        pick_device(config.device)  # to warn or refuse before any work
        names = read_class_names(classes) if classes else None
        if exported:
            found = open_exported(exported, allow_pickle)
        else:
            found = open_named(spec if model else None, weights, channels, allow_pickle)
        spec = spec.but(mean=spec.mean or found.mean, std=spec.std or found.std)
        data = read_clean(clean, channels or found.channels, shape or found.size)
        network = normalised(found.model, spec, data.images.shape[1])
        outputs = checked_logits(Logits(network), as_float(data.images[:2])).shape[1]
        labels, names = class_indices(data, names, outputs, clean)
        print(
            f"{len(labels):,} clean images of {'×'.join(map(str, data.images.shape[1:]))}, {outputs:,} classes",
            flush=True,
        )

        with (
            Progress(console=Console(stderr=True)) as bar,
            warnings.catch_warnings(action="ignore", category=MMACWarning),
        ):
            task = bar.add_task("Learning bounds", total=config.steps)
            guard = mmac.repair(network, data.images, labels, config, lambda done, _: bar.update(task, completed=done))
        guard.record = guard.record.but(class_names=names, mean=spec.mean, std=spec.std)
        guard.save(out)
        print(_summary(guard.record), f"Saved. Next: mmac predict {out} IMAGES...", sep="\n")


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
        from mmac.guard import load

        guard, problems = load(folder, device=device), [0]
        {"table": print_table, "csv": print_csv, "json": print_json}[style](_verdicts(guard, images, problems))
        if problems[0]:
            raise typer.Exit(1)


def export(folder: GuardFolder, file: Annotated[Path, Argument(help="NAME.pt2 or NAME.onnx.")]) -> None:
    """Write a guard as one file that runs without this package."""
    with friendly():
        from mmac.guard import check_export, load

        check_export(file)
        load(folder, device="cpu").export(file)
        print(f"Wrote {file}. It takes float NCHW images in [0, 1], and returns label, flagged, score and p_value.")


def _verdicts(guard: "Guard", paths: list[Path], problems: list[int]) -> Iterator[dict[str, Any]]:
    """A row for each readable image. Those that are not are named as they come, and counted in `problems`."""
    from mmac.data.user import stream_images

    def readable() -> Iterator[tuple[str, Any]]:
        for name, image in stream_images(paths, guard.network.shape):
            if isinstance(image, MMACError):
                problems[0] += 1
                print(f"Error: {image}", file=sys.stderr)
            else:
                yield name, image

    stream, names = readable(), guard.record.class_names
    while batch := list(islice(stream, BATCH)):
        fields = (field.tolist() for field in guard.predict([image for _, image in batch]))
        for (name, _), label, flagged, score, p_value in zip(batch, *fields, strict=True):
            word = "(rejected)" if label < 0 else names[label] if names else None
            yield {"image": name, "label": label, "class": word, "flagged": flagged, "score": score, "p_value": p_value}


def _config(settings: list[str]) -> RepairConfig:
    pairs = [setting.partition("=") for setting in settings]
    for key, equals, _ in pairs:
        if not equals:
            raise MMACError(f"--set {key} has no value. Write it as field=value, as in theta=0.01.")
    return RepairConfig.model_validate({k.removeprefix("repair."): None if v == "null" else v for k, _, v in pairs})


def _numbers(text: str | None, option: str) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(map(float, re.split(r"[,;\s]+", text.strip("[]() "))))
    except ValueError:
        raise MMACError(f"--{option} {text} is not a list of numbers. Write it as 0.5 or 0.49,0.48,0.45.") from None


def _size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"\s*([1-9]\d{0,3})\s*(?:[xX×,]\s*([1-9]\d{0,3}))?\s*", text)):
        raise MMACError(f"--size {text} is not a size in pixels. Write it as 224, or as HEIGHTxWIDTH.")
    return int(match[1]), int(match[2] or match[1])


def _check_out(out: Path, force: bool) -> None:
    existing = next(path for path in (out, *out.resolve().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise MMACError(f"{existing} is not a folder that can be written to. Choose another --out.")
    if not force and (taken := [name for name in (RECORD, BOUNDS, MODEL) if (out / name).exists()]):
        raise MMACError(f"{out} already holds {taken[0]}. Choose another --out, or pass --force to replace it.")


def _summary(record: Record) -> str:
    summary = record.summary
    assumed = " if the scores are Gaussian; the true rate can be many times higher"
    lines = [
        f"Clean accuracy: {summary.accuracy_before:.1f}% before, {summary.accuracy_bounded:.1f}% bounded (MMAC), "
        f"{summary.accuracy_guarded:.1f}% guarded (MMDF), on the images given",
        f"Threshold: {summary.threshold:.3f} ({record.config.threshold}, from {summary.calibration_images} images)",
        f"Expected false-positive rate: {summary.false_positive_rate:.2%}"
        + (assumed if record.config.threshold == "gaussian" else ""),
    ]
    return "\n".join(lines + [f"Warning: {caveat}" for caveat in record.caveats()])
