"""The three kinds of defense. Each is a configuration with one method, and a default search space.

This module imports no torch, so that a study's driver need not either.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, TypeVar

from pydantic import Field

from mmac.core.schema import Added, Config
from mmac.method.config import CalibrationConfig

if TYPE_CHECKING:
    from torch import Tensor

    from mmac.defenses.case import Case
    from mmac.guard.decision.calibration import Verdict
    from mmac.guard.guard import Guard
    from mmac.models.spec import ModelSpec

# A domain for each option. A list is a choice. A range is {kind: [low, high]}, with both ends included.
Space = dict[str, Any]
T = TypeVar("T")


class NotApplicableError(Exception):
    """Raised by a defense that can't work on such a model. The message, which says why, takes its figures' place."""


class Repaired(NamedTuple):
    """What a repair returns: a classifier from any number of images to logits, and a remark for its results."""

    logits: Callable[[Tensor], Tensor]
    note: str = ""
    guard: Guard | None = None  # if there is one, a study stores it, logs it, and hands it back in `Case.saved`


class Scores(NamedTuple):
    """An input detector's view of some images."""

    score: Tensor  # higher for a triggered image
    corrected: Tensor | None = None  # the label that an image gets if it is flagged; without it, it is rejected


class Calibrated(NamedTuple):
    """An input detector with its threshold set."""

    predict: Callable[[Tensor], Verdict]
    note: str = ""
    guard: Guard | None = None


class Finding(NamedTuple):
    """What a model scan returns."""

    backdoored: bool
    score: float  # higher for a backdoored model
    classes: tuple[int, ...] = ()  # the suspected targets, the likeliest first
    p_value: float | None = None
    note: str = ""


def on_latest(run: Callable[[Tensor], T]) -> Callable[[Tensor], T]:
    """Remember the result for the latest images, which two defenses with one fit are both graded on."""
    latest: list[Any] = [None, None, None]

    def remembered(images: Tensor) -> T:
        if latest[0] is not images or latest[1] != images._version:
            latest[:] = images, images._version, run(images)
        return latest[2]

    return remembered


class Defense(Config):
    """A defense, whose fields are its options. Subclass `Repair`, `InputDetector` or `ModelScan`."""

    title: ClassVar[str] = ""  # in tables; by default, the class's name
    space: ClassVar[Space] = {}  # what a study searches when it tunes this defense

    clean_per_class: Annotated[int | None, Added(None)] = Field(None, ge=1, description="by default, the study's")

    @property
    def wants_target(self) -> bool:
        """Whether it is told the attack's target class, which no real defender knows."""
        return False

    @property
    def pretrained_models(self) -> Sequence[ModelSpec]:
        """Those that it needs. A study's driver downloads them, and `Case.pretrained` has their files."""
        return ()

    def default_space(self) -> Space:
        """What a study searches, given the options that are fixed. It is `space`, unless a subclass says otherwise."""
        return self.space

    def unread_options(self, searched: Collection[str]) -> Collection[str]:
        """The options that do nothing while these are searched, and that a study therefore refuses to search."""
        return ()

    def defend(self, case: Case) -> Repaired | Calibrated | Finding:
        """Work on a copy of the model, from its clean images alone."""
        raise NotImplementedError


class Repair(Defense):
    """Returns another classifier. Graded by ACC, ASR and PACC."""

    def defend(self, case: Case) -> Repaired:
        raise NotImplementedError


class Baseline(Repair):
    """A repair that the paper compares with. It has the number of clean images that the paper gives it."""

    clean_per_class: int = Field(50, ge=1)


class InputDetector(Defense, CalibrationConfig):
    """Scores each input. Graded by AUC, and at its threshold by TPR, FPR, ACC, ASR and PACC."""

    def scorer(self, case: Case) -> Callable[[Tensor], Scores]:
        """Learn to score images. `case` lacks the images that will set the threshold."""
        raise NotImplementedError

    def defend(self, case: Case) -> Calibrated:
        from mmac.guard.decision.calibration import Calibration

        fitting, held = case.suspect.halves(self.but(threshold="conformal"))  # a Gaussian one needs new images too
        scorer = self.scorer(case.among(fitting))
        calibration = Calibration(scorer(case.images[held]).score, self)
        short = f"{len(held)} calibration images hold a false-positive rate of {calibration.rate:.2%}, not θ."
        return Calibrated(
            lambda images: calibration.verdict(case.logits(images).argmax(1), *scorer(images)),
            short if calibration.rate > self.theta else "",
        )


class ModelScan(Defense):
    """Says whether a model is backdoored. Graded by its hits and false alarms over victims."""

    def defend(self, case: Case) -> Finding:
        raise NotImplementedError
