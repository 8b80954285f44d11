"""What a guard knows about its own repair: the content of guard.json."""

import hashlib
import math
from collections.abc import Sequence
from typing import Annotated, Literal

from mmac.core.aliases import moved_names
from mmac.core.errors import some, the_classes
from mmac.core.framing import STRETCH, Framing
from mmac.core.schema import Added, Config
from mmac.guard.config import RepairConfig

__getattr__ = moved_names(__name__)

FORMAT = 7
RECORD, BOUNDS, MODEL = "guard.json", "bounds.safetensors", "model.pt2"
CHOOSING = 0.2  # of the images kept from the guard's fit, which make its choices and so may not calibrate


class SuspectImage(Config):
    """A clean image that may not be.

    Attributes:
        index: Its place among the clean images.
        name: Its file's.
        reason: `score` if that is far beyond the others', and `label` if it is surely of another class than its label.
        label: The class that it was given.
        predicted: The model's answer.
    """

    index: int
    name: str | None = None
    reason: Literal["score", "label"]
    label: int
    predicted: int


class FoundTrigger(Config):
    """A search for a trigger in which one class stood out."""

    kind: str
    target: int
    p_value: float


class FitSummary(Config):
    """What the fit found.

    Attributes:
        fitting_images: How many clean images the bounds were learned from.
        choosing_images: How many others chose among the bounds, and how much of the student's change to keep.
        accuracy_kept: The share of the rightly classified images that stay so under the bounds.
        pi_satisfied: Whether that is at least π.
        step: Of the iterate that was returned.
        widened: The factor on its bounds. It is above 1 only if no iterate satisfied π as it stood.
        uncovered: Classes without clean images, for which nothing is promised.
        unsampled: How many others have none, in a clean set that is a thin sample of them all.
        distortions: The share of its full strength at which the student was shown each.
        filters: Those on the student's input that the clean images could bear.
        triggers: The searches in which one class stood out.
        accused: The classes toward which a search clearly found an artificial trigger.
        watched: The suspected targets, whose answers are checked more strictly.
        student_share: Of the student's change to the weights, that clean accuracy allowed.
    """

    fitting_images: int
    choosing_images: int = 0
    accuracy_kept: float
    pi_satisfied: bool
    step: int
    widened: float = 1
    uncovered: list[int] = []
    unsampled: int = 0
    distortions: dict[str, float] = {}
    filters: list[str] = []
    triggers: list[FoundTrigger] = []
    accused: list[int] = []
    watched: list[int] = []
    student_share: float | None = None


class CalibrationSummary(Config):
    """What the thresholds promise. Accuracies are percentages of all the clean images, and rates run from 0 to 1.

    Attributes:
        images: How many clean images were given.
        distinct_images: How many of them are no near-copy of another.
        calibration_images: How many set the thresholds.
        excluded_images: How many more would have, but look triggered. The rates allow for their being clean.
        labelled: If not, the model's own answers stood in, and an accuracy is agreement with them.
        threshold: The score above which an input is flagged.
        false_positive_rate: The share of clean inputs that is flagged, at most. A Gaussian threshold only assumes it.
        theta_held: Whether that rate is a promise, and at most θ.
        changed_rate: The share of right answers that is changed, at most. None for MMDF and the watch rule.
        class_changed_rates: The same for each class.
        budget_held: Whether those are at most `max_changed` and `max_class_changed`.
        suspects: The clean images that look triggered or mislabelled.
    """

    images: int
    distinct_images: int | None = None
    calibration_images: int
    excluded_images: int = 0
    labelled: bool = True
    accuracy_before: float
    accuracy_bounded: float
    accuracy_guarded: float
    accuracy_repaired: float | None = None
    threshold: float
    false_positive_rate: float
    theta_held: bool
    changed_rate: float | None = None
    class_changed_rates: list[float] = []
    budget_held: bool = False
    suspects: list[SuspectImage] = []


class Summary(CalibrationSummary, FitSummary):
    """How the repair went: what the fit found, and what the thresholds promise."""


class Record(Config):
    """A guard's configuration, curves and input, and the identity of its model."""

    format: int = FORMAT
    config: RepairConfig
    summary: Summary
    history: dict[str, list[float]]
    shape: tuple[int, ...]
    sites: list[str]
    fingerprint: str
    model_name: str | None = None  # as `mmac repair` was given it
    weights_name: str | None = None  # of the file, without its folder
    date: str | None = None  # on which a command set the thresholds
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
        if (summary.distinct_images or summary.images) < summary.images:
            found.append(
                f"Only {summary.distinct_images:,} of the {summary.images:,} clean images are distinct. The others are "
                "near-copies of them, and count for nothing. Give more images of different scenes."
            )
        if not summary.theta_held:
            found.append(self._why_theta_is_not_held())
        if summary.changed_rate is not None and not summary.budget_held:
            found.append(self._why_the_budget_is_not_held())
        if summary.uncovered:
            fate = "is never flagged" if config.method == "guard" else "may be flagged often"
            found.append(
                f"Not covered, for want of clean images: {the_classes(self.named(summary.uncovered), 20)}. An input "
                f"that the model puts in such a class {fate}, so a backdoor toward it may pass. Add some images."
            )
        if summary.unsampled:
            found.append(
                f"{summary.unsampled} classes have no clean image. They are guarded, but the false-positive rate "
                "covers them only if the clean images are a random sample of what the model will see."
            )
        reasons = {
            "score": "scored like triggered ones. Remove any that has a trigger, since it can raise the thresholds",
            "label": "may be mislabelled or triggered, since the model is sure of another class",
        }
        for reason, text in reasons.items() if suspects else ():
            if names := [s.name or f"#{s.index}" for s in summary.suspects if s.reason == reason]:
                found.append(f"Suspect images: {len(names)} of the clean images {text}. Look at {some(names, 20)}.")
        return found

    def remarks(self) -> list[str]:
        """What the repair found out about the model."""
        summary, found = self.summary, []
        if summary.accused:
            found.append(
                f"A trigger was found toward {the_classes(self.named(summary.accused))}, so the model is likely "
                "backdoored. The guard doubts that answer more than others."
            )
        if summary.student_share == 0:
            found.append(
                "The student's training cost too much accuracy, so the repaired model keeps the original weights, and "
                "is weaker for it. A lower student_lr may do better."
            )
        elif summary.student_share is not None and summary.student_share < 1:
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
        if summary.excluded_images:
            return (
                f"θ = {config.theta:g} is given up to resist triggered images: the calibration leaves out "
                f"{summary.excluded_images} of the suspect images. If they are in fact clean, expect "
                f"{summary.false_positive_rate:.2%} false positives; exclude_outliers=false then holds θ."
                + " flag_disagreement raises that rate too, and must be off."
                * config.flag_disagreement
            )
        if summary.distinct_images == 1:
            return "The thresholds were set on copies of the image that was learned from, so no rate is promised."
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

    def _why_the_budget_is_not_held(self) -> str:
        summary, config, rates = self.summary, self.config, self.summary.class_changed_rates
        over = [index for index, rate in enumerate(rates) if rate > config.max_class_changed + 1e-9]
        parts = [f"{summary.changed_rate:.1%} of all right answers"] * (
            (summary.changed_rate or 0) > config.max_changed + 1e-9
        )
        parts += [f"{max(rates):.0%} of the right answers in {the_classes(self.named(over))}"] if over else []
        if config.flag_disagreement:
            cause = "flag_disagreement changes every answer that the student disputes. Turn it off to hold the budget"
        elif summary.excluded_images:
            cause = "That counts the images that the calibration leaves out, in case they are clean"
        else:
            cause = "Too few clean images are classified rightly to promise less. Give more"
        return f"The budget is not held: the guard may change {' and '.join(parts) or 'more answers'}. {cause}."

    def cost(self) -> str:
        """In words, the share of right answers that the guard may change."""
        summary = self.summary
        if summary.changed_rate is None:
            return "Nothing is promised about the answers that this guard changes"
        worst = max(summary.class_changed_rates)
        return f"Right answers that it may change: {summary.changed_rate:.1%} in all, and {worst:.0%} in any one class"
