"""The options of a repair."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mmac.core.schema import Added, Config, one_of
from mmac.method.schedules import SCHEDULES

Method = Annotated[Literal["guard", "mmdf"], Added("mmdf")]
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
INIT_KEEPS, OFFSET_SHARE = 0.85, 0.6  # MMDF's, where the fields are None


class CalibrationConfig(Config):
    """How a detector's threshold is set from clean images, and what a flag does."""

    seed: int = 0
    theta: float = Field(0.005, gt=0, lt=1)
    threshold: Literal["conformal", "gaussian"] = "conformal"
    calibration_share: float = Field(0.6, gt=0, lt=1, description="of clean images, kept from the fit")
    on_flag: Literal["correct", "reject"] = "correct"


class RepairConfig(CalibrationConfig):
    """Everything that determines a repair. The default is our guard; `mmdf` and `published` are the paper's.

    The paper's symbols: T_max is `steps`, δ is `lr`, α is `alpha`, π is `pi`, J_c is `maxima_per_class`,
    T is `maxima_every` and θ is `theta`.
    """

    method: Method = "guard"

    steps: int = Field(120, ge=1)
    lr: float = Field(0.025, gt=0)
    lr_decay: float = Field(1 / 3, ge=0, le=1, description="closing share of the steps in which δ falls to 0")
    optimizer: Literal["adam", "sgd"] = "adam"
    log_bounds: bool = Field(True, description="optimise the bounds' logarithms")
    batch_size: int = Field(16, ge=1, description="clean images in a step")

    init: Literal["quantile", "constant"] = "quantile"
    init_quantile: float = Field(0.5, gt=0, le=1, description="of each channel's peak over clean images")
    init_keeps: Annotated[float | None, Added(0)] = Field(
        None, ge=0, le=1, description="share of the right answers, below which such a start is raised"
    )
    init_value: float = Field(1.0, gt=0)

    lambda_schedule: Annotated[str, one_of(SCHEDULES, "λ schedule")] = "adaptive"
    lambda_init: float = Field(0.13, ge=0)
    lambda_final: float = Field(0.01, ge=0, description="where the linear and cosine schedules end")
    lambda_every: int = Field(3, ge=1, description="steps between adaptive updates")
    lambda_warmup: int = Field(0, ge=0, description="steps before the first adaptive update")
    alpha: float = Field(1.02, ge=1)
    pi: float = Field(0.95, ge=0, le=1)

    maxima_per_class: int = Field(5, ge=1)
    maxima_every: int = Field(15, ge=1)
    maxima_on: Literal["original", "bounded", "both"] = "original"
    maxima_steps: int = Field(4, ge=1)
    maxima_lr: float = Field(0.2, gt=0)
    near_share: float = Field(0.95, ge=0, le=1, description="of maxima, which start at a clean image, not noise")
    near_lr: float = Field(0.004, gt=0, description="their ascent's step")
    maxima_ascent: Literal["sign", "gradient"] = "sign"
    maxima_patch: Annotated[int, Added(0)] = Field(
        0, ge=0, description="the side of a square, to which each ascent is held; 0 for the whole image"
    )
    maxima_batch: int = Field(17, ge=1, description="maxima in a step")
    offset_share: Annotated[float | None, Added(0)] = Field(
        None, ge=0, le=1, description="of maxima, which are clean images with one offset for each class"
    )
    offset_size: Annotated[float, Added(0.035)] = Field(0.035, gt=0, le=1, description="its root mean square")
    offset_weight: Annotated[float, Added(2)] = Field(2, ge=0, description="of their margins, against the others'")
    margin_floor: float | None = Field(0, description="a maximum pushed below this margin stops counting")
    max_classes: int = Field(50, ge=1, description="with more classes than this, they take turns")

    flag_disagreement: bool = False

    # The guard's alone. A signal's weight of 0 switches it off.
    signal_student: Annotated[float, Added(1)] = Field(1, ge=0)
    signal_peaks: Annotated[float, Added(1)] = Field(1, ge=0)
    signal_means: Annotated[float, Added(1)] = Field(1, ge=0)
    signal_features: Annotated[float, Added(1)] = Field(1, ge=0)
    signal_texture: Annotated[float, Added(1)] = Field(1, ge=0)
    signal_eq4: Annotated[float, Added(0)] = Field(0, ge=0)
    learn_bounds: Annotated[bool | None, Added(None)] = Field(
        None, description="by MMAC, or else take the clean images' range. By default, unless the classes are too many"
    )
    inversion_steps: Annotated[int | None, Added(None)] = Field(
        None, ge=0, description="by default, a fifth of `steps`"
    )
    student_steps: Annotated[int | None, Added(None)] = Field(None, ge=0, description="by default, as many as `steps`")
    student_lr: Annotated[float, Added(0.01)] = Field(0.01, gt=0, description="as a share of each layer's weights")
    mirror: Annotated[bool, Added(True)] = Field(True, description="the student's training images, if they can bear it")
    noise: Annotated[float, Added(0.015)] = Field(0.015, ge=0, le=1, description="on the student's input, likewise")
    filter_speckle: Annotated[float, Added(0.01)] = Field(
        0.01, ge=0, le=1, description="share of clean patches touched"
    )
    filter_stripes: Annotated[float, Added(0.2)] = Field(0.2, ge=0, le=1, description="of clean images, touched")
    doubt: Annotated[float, Added(0.01)] = Field(
        0.01, ge=0, le=1, description="share of clean scores that are doubtful"
    )
    doubt_margin: Annotated[float, Added(0.6)] = Field(
        0.6, ge=0, le=1, description="of a doubtful answer's margin, to confirm"
    )
    watch: Annotated[float, Added(0.33)] = Field(
        0.33, ge=0, le=1, description="of a watched answer's margin, to confirm"
    )

    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    device: str = "auto"

    @model_validator(mode="after")
    def _has_a_signal(self) -> Self:
        if not self.signals:
            raise ValueError("every signal's weight is 0. Raise one, such as signal_student.")
        return self

    @property
    def signals(self) -> dict[str, float]:
        """The weight of each signal that is on."""
        weights = {name.removeprefix("signal_"): value for name, value in self if name.startswith("signal_") and value}
        return weights if self.method == "guard" else {"eq4": 1}

    @property
    def kept_at_start(self) -> float:
        """`init_keeps`, or its default."""
        return INIT_KEEPS * (self.method == "mmdf") if self.init_keeps is None else self.init_keeps

    @property
    def share_of_offsets(self) -> float:
        """`offset_share`, or its default: none where other maxima are asked for, or a student unlearns triggers."""
        usual = self.near_share and not self.maxima_patch and self.maxima_on == "original" and self.method == "mmdf"
        return OFFSET_SHARE * bool(usual) if self.offset_share is None else self.offset_share

    @property
    def steps_of_student(self) -> int:
        """`student_steps`, or its default."""
        return self.steps if self.student_steps is None else self.student_steps

    @property
    def steps_of_inversion(self) -> int:
        """`inversion_steps`, or its default."""
        return self.steps // 5 if self.inversion_steps is None else self.inversion_steps

    def learns_bounds(self, images: int, classes: int) -> bool:
        """Whether MMAC runs, given so many images to learn from. With most classes unseen, its bounds miss π."""
        if self.method == "mmdf" or self.learn_bounds is None:
            return self.method == "mmdf" or classes <= max(images, self.max_classes)
        return self.learn_bounds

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


_FIELDS = list(RepairConfig.model_fields)
GUARD_ONLY = tuple(_FIELDS[_FIELDS.index("signal_student") : _FIELDS.index("precision")])  # which MMDF never reads
