"""The options of the guard's student and decision, and `RepairConfig`, which sets those of every stage."""

from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field, ValidationInfo, model_validator

from mmac.core.schema import Added, Config, is_stored
from mmac.method.config import BoundsConfig, CalibrationConfig

# Where the first release's defaults differ from today's. They make two and a half times the passes.
THOROUGH = {
    "steps": 150,
    "lr": 0.05,
    "batch_size": 40,
    "init_quantile": 0.7,
    "init_keeps": 0,
    "lambda_init": 0.1,
    "maxima_steps": 8,
    "maxima_lr": 0.1,
    "near_lr": 0.002,
    "maxima_batch": 25,
    "offset_share": 0,
}


class WatchOptions(NamedTuple):
    """The options of the watch rule, with their defaults."""

    watch: float = 0.33
    doubt: float = 0.01
    doubt_margin: float = 0.6


class RuleChoice(Config):
    """Setting any of these chooses the watch rule, with its recipe for the fit, in place of the budget rule."""

    watch: Annotated[float | None, Added(0.33)] = Field(
        None, ge=0, le=1, description="watch rule: share of a watched answer's margin that confirms it"
    )
    doubt: Annotated[float | None, Added(0.01)] = Field(
        None, ge=0, le=1, description="watch rule: share of clean scores that are doubtful"
    )
    doubt_margin: Annotated[float | None, Added(0.6)] = Field(
        None, ge=0, le=1, description="watch rule: share of a doubtful answer's margin that confirms it"
    )

    @property
    def uses_watch_rule(self) -> bool:
        """Whether any of the three is set."""
        return any(getattr(self, name) is not None for name in WatchOptions._fields)

    @property
    def watch_options(self) -> WatchOptions:
        """The three, with a default for each that is not set."""
        return WatchOptions(
            **{name: value for name in WatchOptions._fields if (value := getattr(self, name)) is not None}
        )


class StudentConfig(RuleChoice, BoundsConfig):
    """How the student is trained. It learns under the bounds, and its lengths default to shares of their `steps`."""

    learn_bounds: Annotated[bool | None, Added(None)] = Field(
        None, description="run MMAC, or else take the clean range; unset, MMAC unless the classes are too many"
    )
    bounds_steps: Annotated[int | None, Added(None)] = Field(
        None, ge=1, description="MMAC's steps; unset, a quarter of steps. Raise it if you use guard.bounded"
    )
    inversion_steps: Annotated[int | None, Added(None)] = Field(
        None, ge=0, description="of the trigger search; unset, an eighth of steps; 0 skips it"
    )
    student_steps: Annotated[int | None, Added(None)] = Field(
        None, ge=0, description="unset, two thirds of steps; 0 leaves the weights alone"
    )
    student_lr: Annotated[float, Added(0.01)] = Field(
        0.01, gt=0, description="as a share of each layer's weights; a higher one loses accuracy"
    )
    mirror: Annotated[bool, Added(True)] = Field(
        True, description="whether the student's training images may be mirrored"
    )
    noise: Annotated[float, Added(0.015)] = Field(
        0.015, ge=0, le=1, description="deviation of the noise on the student's input"
    )
    filter_speckle: Annotated[float, Added(0.01)] = Field(
        0.01, ge=0, le=1, description="share of clean patches that the Wiener filter may touch"
    )
    filter_stripes: Annotated[float, Added(0.2)] = Field(
        0.2, ge=0, le=1, description="share of clean images that the notch filter may touch"
    )

    @property
    def steps_of_bounds(self) -> int:
        """MMAC's steps. They are all of `steps` for MMDF and the watch rule, and else `bounds_steps` or its default."""
        if self.method == "mmdf" or self.bounds_steps is None:
            return self.steps if self.method == "mmdf" or self.uses_watch_rule else max(self.steps // 4, 1)
        return self.bounds_steps

    @property
    def inverted(self) -> tuple[str, ...]:
        """The kinds of trigger that are sought."""
        return ("faint", "patch") if self.uses_watch_rule else ("faint", "patch", "warp")

    @property
    def steps_of_student(self) -> int:
        """`student_steps`, or its default."""
        default = self.steps if self.uses_watch_rule else (2 * self.steps + 2) // 3
        return default if self.student_steps is None else self.student_steps

    @property
    def steps_of_inversion(self) -> int:
        """`inversion_steps`, or its default."""
        default = self.steps // 5 if self.uses_watch_rule else (self.steps + 3) // 8
        return default if self.inversion_steps is None else self.inversion_steps

    def learns_bounds(self, images: int, classes: int) -> bool:
        """Whether MMAC runs, given so many images to learn from. With most classes unseen, its bounds miss π."""
        if self.method == "mmdf" or self.learn_bounds is None:
            return self.method == "mmdf" or classes <= max(images, self.max_classes)
        return self.learn_bounds


class DecisionConfig(RuleChoice, CalibrationConfig):
    """How the signals become a flag and a label. A signal's weight of 0 switches it off."""

    flag_disagreement: bool = Field(False, description="also flag where the two networks disagree")

    signal_student: Annotated[float, Added(1)] = Field(1, ge=0, description="the signal's weight; 0 is off")
    signal_peaks: Annotated[float, Added(1)] = Field(1, ge=0, description="the signal's weight; 0 is off")
    signal_means: Annotated[float, Added(1)] = Field(1, ge=0, description="the signal's weight; 0 is off")
    signal_features: Annotated[float, Added(1)] = Field(1, ge=0, description="the signal's weight; 0 is off")
    signal_texture: Annotated[float, Added(1)] = Field(1, ge=0, description="the signal's weight; 0 is off")
    signal_trigger: Annotated[float, Added(1)] = Field(1, ge=0, description="the signal's weight; 0 is off")
    signal_variance: Annotated[float, Added(1)] = Field(1, ge=0, description="the signal's weight; 0 is off")
    signal_eq4: Annotated[float, Added(0)] = Field(0, ge=0, description="the signal's weight; 0 is off")

    max_changed: Annotated[float, Added(0.02)] = Field(
        0.02, gt=0, lt=1, description="share of the right answers that the guard may change"
    )
    max_class_changed: Annotated[float, Added(0.15)] = Field(
        0.15, gt=0, lt=1, description="that share in any one class"
    )
    exclude_outliers: Annotated[bool, Added(True)] = Field(
        True, description="leave images that look triggered out of the calibration"
    )

    @model_validator(mode="after")
    def _has_a_signal(self) -> Self:
        if not self.signals.keys() - {"trigger"}:  # which is silent unless a class is suspected
            raise ValueError("every signal's weight is 0. Raise one, such as signal_student.")
        return self

    @property
    def signals(self) -> dict[str, float]:
        """The weight of each signal that is on."""
        unread = BUDGET_ONLY * self.uses_watch_rule
        weights = {name: value for name, value in self if name.startswith("signal_") and name not in unread}
        return {name.removeprefix("signal_"): value for name, value in weights.items() if value}


class RepairConfig(DecisionConfig, StudentConfig):
    """Everything that determines a repair. The default is our guard; `mmdf` and `published` are the paper's.

    The paper's symbols: T_max is `steps`, δ is `lr`, α is `alpha`, π is `pi`, J_c is `maxima_per_class`,
    T is `maxima_every` and θ is `theta`.
    """

    @model_validator(mode="before")
    @classmethod
    def _stored_mmdf_chose_no_rule(cls, data: Any, info: ValidationInfo) -> Any:
        return (
            dict.fromkeys(WatchOptions._fields) | data
            if is_stored(info) and isinstance(data, dict) and "method" not in data
            else data
        )

    def identity(self) -> dict[str, Any]:
        """Under MMDF it leaves out the choice of a rule, so that MMDF's stored results keep their names."""
        unset = [name for name in WatchOptions._fields if self.method == "mmdf" and getattr(self, name) is None]
        return {name: value for name, value in super().identity().items() if name not in unset}

    def unused_options(self) -> list[str]:
        """The options that differ from their defaults, but that the chosen method and rule never read."""
        unread = GUARD_ONLY if self.method == "mmdf" else BUDGET_ONLY * self.uses_watch_rule
        return [name for name in unread if name in self.identity()]

    @property
    def signals(self) -> dict[str, float]:
        """The weight of each signal that is on. MMDF has only Eq. 4."""
        return super().signals if self.method == "guard" else {"eq4": 1}

    @classmethod
    def mmdf(cls, **changes: object) -> Self:
        """The paper's MMDF on the short recipe: Eq. 4 is the only signal, and no weight changes."""
        return cls(method="mmdf").but(**changes)

    @classmethod
    def thorough(cls, **changes: object) -> Self:
        """MMDF with larger batches and longer ascents, as the paper's experiments in sweeps/ run it."""
        return cls.mmdf(**THOROUGH | changes)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' released recipe. At their 500 clean images, an epoch is three steps."""
        return cls(
            method="mmdf",
            steps=900,
            lr=0.1,
            lr_decay=0,
            log_bounds=False,
            batch_size=200,
            init="constant",
            init_quantile=0.7,
            init_keeps=0,
            init_value=1,
            lambda_schedule="adaptive",
            lambda_init=0.4,
            lambda_every=30,
            lambda_warmup=90,
            alpha=1.2,
            pi=0.95,
            maxima_per_class=50,
            maxima_every=300,
            maxima_on="original",
            maxima_steps=300,
            maxima_lr=0.01,
            maxima_ascent="gradient",
            maxima_batch=200,
            near_share=0,
            near_lr=0.002,
            offset_share=0,
            margin_floor=None,
            threshold="gaussian",
        ).but(**changes)


# The options that MMDF never reads.
GUARD_ONLY = tuple(
    name for name in RepairConfig.model_fields if name not in (*BoundsConfig.model_fields, "flag_disagreement")
)
# The options that the watch rule never reads.
BUDGET_ONLY = ("max_changed", "max_class_changed", "exclude_outliers", "signal_trigger", "signal_variance")
# The options on which only the thresholds depend.
RECALIBRATED = ("theta", "threshold", "on_flag", "max_changed", "max_class_changed", "exclude_outliers")
