"""`mmac scan`: is this model backdoored, and toward which class?"""

import json
import sys
from contextlib import redirect_stdout
from typing import Annotated

from typer import Option

from mmac.cli import load_inputs as given
from mmac.cli.errors import friendly
from mmac.cli.evaluate_command import Style
from mmac.cli.output import printable

LIKELY = 0.05  # the p-value up to which an alarm says "likely", and above which it says "possibly"


def scan(
    clean: given.Clean,
    model: given.Model = None,
    weights: given.Weights = None,
    weights_key: given.WeightsKey = None,
    arguments: given.Arguments = None,
    mean: given.Mean = None,
    std: given.Std = None,
    bgr: given.Bgr = None,
    size: given.Size = None,
    channels: given.Channels = None,
    classes: given.Classes = None,
    labels: given.Labels = None,
    no_labels: given.NoLabels = False,
    activation: given.Activation = "relu",
    allow_pickle: given.AllowPickle = False,
    settings: Annotated[list[str] | None, Option("--set", metavar="FIELD=VALUE", help="Of the scan.")] = None,
    style: Style = "table",
    device: str = "auto",
    crop: given.Crop = None,
    max_images: given.MaxImages = None,
) -> None:
    """Look for a backdoor in a model, and for its target class. Finding none does not make the model safe."""
    options = given.InputOptions.among(locals())
    with friendly():
        from mmac.defenses.scan import Scan

        config = given.configured(Scan, settings)
        with redirect_stdout(sys.stderr if style == "json" else sys.stdout):
            loaded = options.bring(device)
        finding = config.on(loaded.intake.suspect)
        named = [printable(loaded.names[index]) if loaded.names else str(index) for index in finding.classes]
        if style == "json":
            print(json.dumps(finding._asdict() | {"names": named}))
        elif finding.backdoored:
            how = "Likely" if (finding.p_value or 0) <= LIKELY else "Possibly"
            print(f"{how} backdoored, toward the class {named[0]} (p = {finding.p_value:.2g}).", finding.note, sep="\n")
        else:
            print(
                f"No backdoor found (p = {finding.p_value:.2g}; the oddest class is {named[0]}).",
                finding.note,
                sep="\n",
            )
