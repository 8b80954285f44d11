"""What a guard knows about its own repair: the content of guard.json."""

import hashlib
import math
from collections.abc import Sequence
from typing import Annotated, Literal

from mmac.core.errors import some
from mmac.core.framing import STRETCH, Framing
from mmac.core.schema import Added, Config
from mmac.method.config import RepairConfig

FORMAT = 2
RECORD, BOUNDS, MODEL = "guard.json", "bounds.safetensors", "model.pt2"
CHOOSING = 0.2  # of the images kept from the guard's fit, which make its choices and so may not calibrate


class Suspicion(Config):
    """A clean image that may not be."""

    index: int
    name: str | None = None  # its file's
    reason: Literal["score", "label"]  # far beyond the others' scores, or surely of another class than its label
    label: int
    predicted: int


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
    theta_held: bool  # whether that rate is a promise, and at most θ
    accuracy_repaired: float | None = None
    choosing_images: int = 0
    labelled: bool = True  # if not, the model's own answers stood in, and an accuracy is agreement with them
    suspects: list[Suspicion] = []
    uncovered: list[int] = []  # classes without clean images, for which nothing is promised
    unsampled: int = 0  # how many others have none, in a clean set that is a thin sample of them all
    distortions: dict[str, float] = {}  # the share of its full strength at which the student was shown each
    filters: list[str] = []  # those on its input that the clean images could bear
    watched: list[int] = []  # the classes that distortions drew images to most
    accused: list[int] = []  # those toward which the search clearly found a trigger
    student_share: float | None = None  # of its change to the weights, that clean accuracy allowed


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
    bgr: bool = False
    framing: Annotated[Framing, Added(STRETCH)] = STRETCH
    output: int = 0  # which of the model's outputs is its logits
    misreads: list[str] = []  # other readings of the clean images that the model does far better on
    checksums: dict[str, str] = {}  # SHA-256 of the files saved beside it

    def files(self, bounds: bytes, model: bytes) -> dict[str, bytes]:
        """The content of a guard's folder. The record comes last, and vouches for the rest."""
        files = {MODEL: model, BOUNDS: bounds}
        checksums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
        return files | {RECORD: self.but(format=FORMAT, checksums=checksums).model_dump_json().encode()}

    def caveats(self, suspects: bool = True) -> list[str]:
        """The promises that this guard does not keep, and the clean images that it doubts."""
        summary, config, found = self.summary, self.config, list(self.misreads)
        if not summary.pi_satisfied:
            found.append(
                f"No bounds satisfied π = {config.pi:g}. The best, which are returned, keep "
                f"{summary.accuracy_kept:.1%} of the correct clean predictions. Lower lambda_init or pi, "
                "or raise init_quantile."
            )
        elif summary.step == 0 and any(self.history.values()):
            found.append(
                f"No learned bounds satisfied π = {config.pi:g}, so the starting bounds are returned. They are a "
                "much weaker defense. Lower lambda_init or pi."
            )
        if not summary.theta_held:
            found.append(self._why_theta_is_not_held())
        if summary.uncovered:
            fate = "is never flagged" if config.method == "guard" else "may be flagged often"
            found.append(
                f"Not covered, for want of clean images: the classes {some(self.named(summary.uncovered), 20)}. An "
                f"input that the model puts in one of them {fate}, so a backdoor toward it may pass. Add some."
            )
        if summary.unsampled:
            found.append(
                f"{summary.unsampled} classes have no clean image. They are guarded, but the false-positive rate "
                "covers them only if the clean images are a random sample of what the model will see."
            )
        reasons = {
            "score": "score like triggered ones. They set no threshold, so if they are in fact clean, expect {:.1%} "
            "more false positives",
            "label": "look mislabelled or triggered, since the model is sure of another class",
        }
        for reason, text in reasons.items() if suspects else ():
            if names := [s.name or f"#{s.index}" for s in summary.suspects if s.reason == reason]:
                text = text.format(len(names) / summary.images)
                found.append(f"Suspect images: {len(names)} of the clean images {text}. Look at {some(names, 20)}.")
        return found

    def remarks(self) -> list[str]:
        """What the repair found out about the model."""
        summary, found = self.summary, []
        if summary.accused:
            found.append(
                f"A trigger was found toward the class {' and '.join(self.named(summary.accused))}, so the model is "
                "likely backdoored. The guard doubts that answer more than others."
            )
        if summary.student_share is not None and summary.student_share < 1:
            found.append(
                f"To save its accuracy, the repaired model keeps {summary.student_share:.0%} of what it learned, and "
                "is weaker for it. A lower student_lr may do better."
            )
        return found

    def layer_name(self, index: int) -> str:
        """What to call a site in a figure. In a `Sequential`, its own name is only a number."""
        name = self.sites[index]
        return f"activation {index + 1} of {len(self.sites)}: {'module ' * name[:1].isdigit()}{name}"

    def named(self, classes: Sequence[int]) -> list[str]:
        """Classes by their names, where those are known."""
        return [self.class_names[index] if self.class_names else str(index) for index in classes]

    def _why_theta_is_not_held(self) -> str:
        summary, config, least = self.summary, self.config, math.ceil(1 / self.config.theta) - 1
        if config.threshold == "gaussian":
            return "A Gaussian threshold only assumes θ, and may flag many times more. threshold=conformal holds it."
        if summary.calibration_images >= least:
            return (
                f"flag_disagreement raises the false-positive rate to about {summary.false_positive_rate:.2%}, above "
                f"θ = {config.theta:g}. Turn it off to hold θ."
            )
        needed = math.ceil(least / config.calibration_share / (1 - CHOOSING * (config.method == "guard")))
        return (
            f"{summary.calibration_images} calibration images are too few for θ = {config.theta:g}. The "
            f"threshold holds a false-positive rate of {1 / (summary.calibration_images + 1):.2%}. "
            f"Give at least {needed} clean images to hold θ."
        )
