"""`mmac repair`: from a user's checkpoint and clean images to a saved guard."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from mmac.cli import load_inputs as given
from mmac.cli.errors import friendly
from mmac.core.errors import MMACError
from mmac.core.files import write_together
from mmac.guard.config import RepairConfig
from mmac.guard.config_file import read_config
from mmac.guard.record import BOUNDS, MODEL, RECORD, Record

if TYPE_CHECKING:
    from mmac.graph.network import Network
    from mmac.guard.guard import Guard
    from mmac.method.suspect import Suspect

REPORT = "report.html"
SPARE_BYTES = 2_000_000  # for the graph, the signals and the report


def repair(
    clean: given.Clean,
    out: Annotated[Path, Option(help="The folder to save the guard in.")],
    model: given.Model = None,
    weights: given.Weights = None,
    mean: given.Mean = None,
    std: given.Std = None,
    size: given.Size = None,
    channels: given.Channels = None,
    classes: given.Classes = None,
    activation: given.Activation = "relu",
    settings: Annotated[list[str] | None, Option("--set", metavar="FIELD=VALUE", help="Of RepairConfig.")] = None,
    allow_pickle: given.AllowPickle = False,
    force: Annotated[bool, Option("--force", help="Replace a guard that is already in --out.")] = False,
    weights_key: given.WeightsKey = None,
    arguments: given.Arguments = None,
    bgr: given.Bgr = None,
    labels: given.Labels = None,
    no_labels: given.NoLabels = False,
    deterministic: Annotated[
        bool, Option("--deterministic", help="On a GPU, the same guard each time; slower.")
    ] = False,
    config_file: Annotated[
        Path | None, Option("--config", metavar="FILE", help="A RepairConfig as JSON, such as a study's winner.")
    ] = None,
    crop: given.Crop = None,
    max_images: given.MaxImages = None,
) -> None:
    """Build a guard for a model from clean images, and save it with a one-page report."""
    options = given.InputOptions.among(locals())
    with friendly():
        config = given.configured(RepairConfig, settings)
        if config_file:
            config = read_config(config_file).but(**config.model_dump(exclude_unset=True))
        check_out(out, force)
        loaded = options.bring(config.device)

        from rich.console import Console
        from rich.progress import Progress

        from mmac.core.hardware import be_deterministic
        from mmac.guard.fit.cost import pass_seconds, roughly, work
        from mmac.guard.repair import guard_for, unused_warning

        given.say(*(f"Warning: {text}" for text in unused_warning(config)))
        if deterministic:
            be_deterministic()
        suspect = loaded.intake.suspect
        check_room(out, suspect.network, copies=2 if config.method == "guard" else 1)
        seconds = work(config, len(suspect.labels), suspect.network.classes).seconds(
            pass_seconds(suspect.network), pass_seconds(suspect.fast(config.precision))
        )
        given.say(f"The repair will take {roughly(seconds)} on the {suspect.network.device}.")
        with Progress(console=Console(stderr=True)) as bar:
            task = bar.add_task("Repairing", total=None)
            guard = guard_for(loaded.intake, config, lambda done, total: bar.update(task, completed=done, total=total))
        guard.record = guard.record.but(
            class_names=loaded.names,
            framing=loaded.framing,
            model_name=model and _without_folder(model),
            weights_name=weights and weights.name,
            **loaded.reading,
        )
        save_with_report(guard, suspect, loaded.files, out)


def save_with_report(guard: "Guard", suspect: "Suspect", files: Sequence[str], out: Path) -> None:
    """Date a guard, name its suspect images by their `files`, save it with its page, and print its summary."""
    from mmac.guard.page import page

    suspects = [each.but(name=files[each.index]) for each in guard.summary.suspects]
    guard.record = guard.record.but(summary=guard.summary.but(suspects=suspects), date=date.today().isoformat())
    contents = {REPORT: page(guard, suspect).encode()} | guard.files()
    try:
        write_together(out, contents)
    except OSError as error:
        raise MMACError(
            f"The guard could not be saved in {out} ({error.strerror}), which holds what it held. {_rescue(contents)}"
        ) from None
    given.say(_summary(guard.record), f"Report: {out / REPORT}", f"Saved. Next: mmac predict {out} IMAGES...")


def _rescue(contents: dict[str, bytes]) -> str:
    """Try to keep a finished guard in the system's temporary folder, and say what became of it."""
    try:
        write_together(spare := Path(tempfile.mkdtemp(prefix="mmac-guard-")), contents)
    except OSError:
        return "The new guard is lost. Free some space or choose another --out, and run the command again."
    return f"The new guard is in {spare}. Move that folder to where you want it."


def _without_folder(model: str) -> str:
    """A model's name, with no path of the user's machine in it."""
    return Path(model).name if Path(model).is_absolute() else model


def check_out(out: Path, force: bool) -> None:
    """Refuse a folder that can't be written to, or that holds a guard which may not be replaced."""
    existing = _existing(out)
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise MMACError(f"{existing} is not a folder that can be written to. Choose another --out.")
    if not force and (taken := [name for name in (RECORD, BOUNDS, MODEL) if (out / name).exists()]):
        raise MMACError(f"{out} already holds {taken[0]}. Choose another --out, or pass --force to replace it.")


def check_room(out: Path, network: "Network", copies: int) -> None:
    """Refuse a disk that can't take so many copies of the weights, beside any guard that they will replace."""
    needed = copies * sum(tensor.nbytes for tensor in network.program.state_dict.values()) + SPARE_BYTES
    if (free := shutil.disk_usage(_existing(out)).free) < needed:
        raise MMACError(
            f"The guard needs about {needed / 1e6:,.1f} MB, and the disk of {out} has {free / 1e6:,.1f} MB free. "
            "Free some space, or choose another --out."
        )


def _existing(out: Path) -> Path:
    return next(path for path in (out, *out.resolve().parents) if path.exists())


def _summary(record: Record) -> str:
    summary = record.summary
    assumed = " if the scores are Gaussian; the true rate can be many times higher"
    measure = "Clean accuracy" if summary.labelled else "Agreement with the model, for want of labels"
    guarded = "(MMDF)" if summary.accuracy_repaired is None else f"and {summary.accuracy_repaired:.1f}% repaired"
    lines = [
        f"{measure}: {summary.accuracy_before:.1f}% before, {summary.accuracy_bounded:.1f}% bounded (MMAC), "
        f"{summary.accuracy_guarded:.1f}% guarded {guarded}, on the images given",
        f"Threshold: {summary.threshold:.3f} ({record.config.threshold}, from {summary.calibration_images} images)",
        f"Expected false-positive rate: {summary.false_positive_rate:.2%}"
        + (assumed if record.config.threshold == "gaussian" else ""),
    ]
    if summary.changed_rate is not None:
        lines.append(record.cost())
    if left_out := [name for name, strength in summary.distortions.items() if not strength]:
        lines.append(f"Distortions left out: {', '.join(left_out)}")
    return "\n".join(lines + record.remarks() + [f"Warning: {caveat}" for caveat in record.caveats()])
