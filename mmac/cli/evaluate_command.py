"""`mmac evaluate`: a saved guard on the user's own test images."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from mmac.cli import load_inputs as given
from mmac.cli.errors import friendly
from mmac.cli.output import printable
from mmac.cli.predict_command import GuardFolder
from mmac.core.errors import MMACError, suggestion

if TYPE_CHECKING:
    from mmac.guard.guard import Guard

Style = Annotated[Literal["table", "json"], Option("--format", case_sensitive=False)]
HEADINGS = {"acc": "accuracy", "fpr": "false positives", "asr": "attack success", "tpr": "triggers flagged"}
HEADINGS |= {"changed": "answers changed", "class_loss": "worst class loss"}


def evaluate(
    folder: GuardFolder,
    test: Annotated[Path, Option(help="Labelled clean images that the repair did not see, in any form of --clean.")],
    triggered: Annotated[Path | None, Option(help="Images with the trigger. They need no labels.")] = None,
    target: Annotated[str | None, Option(help="The class that the trigger aims at: its name or number.")] = None,
    labels: given.Labels = None,
    classes: given.Classes = None,
    style: Style = "table",
    device: str = "auto",
) -> None:
    """Measure a guard: accuracy, flags and changed answers, and attack success if you hold triggered images."""
    with friendly():
        if (triggered is None) != (target is None):
            raise MMACError("--triggered and --target go together. Give both, or neither.")
        from mmac.core.inputs import as_labels
        from mmac.data.class_lists import read_class_names
        from mmac.data.user import class_indices, read_clean
        from mmac.experiments.measure import measure
        from mmac.guard.loading import load

        guard = load(folder, device=device)
        (channels, height, width), record, outputs = guard.network.shape, guard.record, guard.network.classes
        data = read_clean(test, channels, (height, width), record.framing, labels)
        indices, names = class_indices(
            data, read_class_names(classes, data.labels) if classes else None, outputs, test, record.class_names
        )
        notes, attack = list(data.notes), None
        if triggered and target is not None:
            aim = _class(target, names, outputs)
            found = read_clean(triggered, channels, (height, width), record.framing, labelled=False)
            attack, notes = (found.images, aim), [*notes, *found.notes]
        for note in notes:
            print(printable(note), file=sys.stderr)
        figures = measure(guard, data.images, as_labels(indices, len(indices), outputs), attack)
        print(json.dumps(figures) if style == "json" else _table(figures, guard))


def _class(text: str, names: list[str] | None, outputs: int) -> int:
    from mmac.data.classes import respelled

    if names and (name := respelled([text], names)[0]) in names:
        if names.count(name) > 1:
            raise MMACError(f"--target {text} names more than one output. Give the class's number.")
        return names.index(name)
    if text.isdecimal() and int(text) < outputs:
        return int(text)
    raise MMACError(f"--target {text} is no class of the model. {suggestion(text, names or map(str, range(outputs)))}")


def _table(figures: dict[str, Any], guard: "Guard") -> str:
    counts, shown = figures["images"], [name for name in HEADINGS if figures["guard"][name] is not None]
    lines = [f"{counts['clean']:,} clean images" + f", {counts['triggered']:,} triggered" * bool(counts["triggered"])]
    lines.append(f"{'':<10}" + "".join(f"{HEADINGS[name]:>18}" for name in shown))
    for row in ("original", "guard", "repaired"):
        cells = ("–" if figures[row][name] is None else f"{figures[row][name]:.1f}%" for name in shown)
        lines.append(f"{row:<10}" + "".join(f"{cell:>18}" for cell in cells))
    low, high = figures["fpr_interval"]
    promised = 100 * guard.summary.false_positive_rate
    lines.append(
        f"False positives: {promised:.2f}% expected; these images show {low:.2f} to {high:.2f}% (95% interval)."
    )
    exceeded = low > promised
    if (budget := guard.summary.changed_rate) is not None:
        low, high = figures["right_changed_interval"]
        lines.append(
            f"Right answers changed: at most {budget:.2%} expected; these images show {low:.2f} to {high:.2f}%."
        )
        exceeded |= low > 100 * budget
    if exceeded:
        lines.append(
            "Warning: that is more than expected. Run mmac calibrate on clean images that are more like these."
        )
    if figures["signals"]:
        lines.append("Flags by signal: " + ", ".join(f"{name} {n}" for name, n in figures["signals"].items()))
    return "\n".join(lines)
