"""What a guard knows about its own repair: the content of guard.json."""

import hashlib
import math

from mmac.core.schema import Config
from mmac.method.config import RepairConfig

FORMAT = 1
RECORD, BOUNDS, MODEL = "guard.json", "bounds.safetensors", "model.pt2"


class Summary(Config):
    """How the repair went. Accuracies are percentages of the clean set, part of which fitted the bounds."""

    images: int
    fitting_images: int
    calibration_images: int
    accuracy_before: float
    accuracy_bounded: float
    accuracy_guarded: float
    accuracy_kept: float  # the share of the rightly classified images that stay so; π applies to it
    pi_satisfied: bool
    step: int  # of the iterate that was returned
    widened: float = 1  # the factor on its bounds; above 1 only if no iterate satisfied π as it stood
    threshold: float
    false_positive_rate: float  # expected, from 0 to 1; a Gaussian threshold only assumes it
    theta_held: bool


class Record(Config):
    """A guard's configuration, curves and input, and the identity of its model."""

    format: int = FORMAT
    config: RepairConfig
    summary: Summary
    history: dict[str, list[float]]
    shape: tuple[int, ...]
    sites: list[str]
    fingerprint: str
    class_names: list[str] | None = None
    mean: tuple[float, ...] | None = None  # the normalisation that `mmac repair` put inside the model
    std: tuple[float, ...] | None = None
    checksums: dict[str, str] = {}  # SHA-256 of the files saved beside it

    def files(self, bounds: bytes, model: bytes) -> dict[str, bytes]:
        """The content of a guard's folder. The record comes last, and vouches for the rest."""
        files = {MODEL: model, BOUNDS: bounds}
        checksums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
        return files | {RECORD: self.but(checksums=checksums).model_dump_json().encode()}

    def caveats(self) -> list[str]:
        """The promises that this guard does not keep."""
        summary, config, found = self.summary, self.config, []
        if not summary.pi_satisfied:
            found.append(
                f"No bounds satisfied π = {config.pi:g}. The best, which are returned, keep "
                f"{summary.accuracy_kept:.1%} of the correct clean predictions. Lower lambda_init or pi, "
                "or raise init_quantile."
            )
        elif summary.step == 0:
            found.append(
                f"No learned bounds satisfied π = {config.pi:g}, so the starting bounds are returned. They are a "
                "much weaker defense. Lower lambda_init or pi."
            )
        if not summary.theta_held:
            needed = math.ceil((math.ceil(1 / config.theta) - 1) / config.calibration_share)
            found.append(
                f"{summary.calibration_images} calibration images are too few for θ = {config.theta:g}. The "
                f"threshold holds a false-positive rate of {1 / (summary.calibration_images + 1):.2%}. "
                f"Give at least {needed} clean images to hold θ."
            )
        return found
