"""`mmac repair`: from a user's checkpoint and clean images to a saved guard."""

import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from mmac.cli.errors import friendly
from mmac.core.errors import MMACError, MMACWarning
from mmac.guard.record import BOUNDS, MODEL, RECORD, Record
from mmac.method.config import RepairConfig
from mmac.models.spec import ModelSpec

if TYPE_CHECKING:
    pass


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
        from mmac.core.hardware import pick_device
        from mmac.core.pixels import as_float
        from mmac.data.classes import read_class_names
        from mmac.data.user import class_indices, read_clean
        from mmac.graph.tracing import Logits, checked_logits
        from mmac.models.build import normalised
        from mmac.models.user import open_exported, open_named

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
