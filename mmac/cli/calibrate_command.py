"""`mmac calibrate`: new thresholds for a saved guard, from new clean images."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mmac.cli import load_inputs as given
from mmac.cli.errors import friendly
from mmac.cli.predict_command import GuardFolder
from mmac.cli.repair_command import check_out, check_room, save_with_report


def calibrate(
    folder: GuardFolder,
    clean: given.Clean,
    out: Annotated[Path | None, Option(help="Another folder for the result. By default it replaces DIR's.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="FIELD=VALUE", help="Such as theta or max_changed.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace a guard that is already in --out.")] = False,
    labels: given.Labels = None,
    no_labels: given.NoLabels = False,
    classes: given.Classes = None,
    device: str = "auto",
    max_images: given.MaxImages = None,
) -> None:
    """Set a guard's thresholds again from new clean images, with no new repair."""
    with friendly():
        changes = {name.removeprefix("repair."): value for name, value in given.pairs(settings, "--set")}
        check_out(out or folder, force or out is None)

        from mmac.data.class_lists import read_class_names
        from mmac.data.user import class_indices, read_clean, sample_size
        from mmac.guard.loading import load
        from mmac.guard.recalibrate import clean_set, recalibrated, recalibration_config
        from mmac.guard.repair import unused_warning

        guard = load(folder, device=device)
        config, record, (channels, height, width) = (
            recalibration_config(guard, changes),
            guard.record,
            guard.network.shape,
        )
        check_room(out or folder, guard.network, copies=2 if guard.scorer else 1)
        most, indices = max_images or sample_size((height, width)), None
        data = read_clean(clean, channels, (height, width), record.framing, labels, not no_labels, most)
        given.say(*data.notes, *(f"Warning: {text}" for text in unused_warning(config)))
        if data.labels:
            names = read_class_names(classes, data.labels) if classes else None
            indices = class_indices(data, names, guard.network.classes, clean, record.class_names)[0]
        suspect, labelled = clean_set(guard, data.images, indices)
        save_with_report(recalibrated(guard, suspect, labelled, config), suspect, data.files, out or folder)
