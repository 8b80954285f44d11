"""The options of the paper's method: learning the bounds, and setting a threshold."""

from typing import Annotated, Literal

from pydantic import Field

from mmac.core.aliases import moved_names
from mmac.core.schema import Added, Config, one_of
from mmac.method.schedules import SCHEDULES

__getattr__ = moved_names(__name__)

Method = Annotated[Literal["guard", "mmdf"], Added("mmdf")]
INIT_KEEPS, OFFSET_SHARE = 0.85, 0.6  # MMDF's, where the fields are None


class CalibrationConfig(Config):
    """How a detector's threshold is set from clean images, and what a flag does."""

    seed: int = Field(0, description="of every random draw")
    theta: float = Field(0.005, gt=0, lt=1, description="θ, the false-positive rate")
    threshold: Literal["conformal", "gaussian"] = Field("conformal", description="conformal or gaussian")
    calibration_share: float = Field(0.6, gt=0, lt=1, description="share of the clean images that is kept from the fit")
    on_flag: Literal["correct", "reject"] = Field("correct", description="correct or reject")


class BoundsConfig(CalibrationConfig):
    """How MMAC learns its bounds. The calibration's options say which clean images it may learn from.

    The paper's symbols: T_max is `steps`, δ is `lr`, α is `alpha`, π is `pi`, J_c is `maxima_per_class`,
    T is `maxima_every` and θ is `theta`.
    """

    method: Method = Field("guard", description="guard, or mmdf for the paper's method")

    steps: int = Field(120, ge=1, description="T_max")
    lr: float = Field(0.025, gt=0, description="δ")
    lr_decay: float = Field(1 / 3, ge=0, le=1, description="closing share of the steps in which δ falls to 0")
    optimizer: Literal["adam", "sgd"] = Field("adam", description="adam or sgd")
    log_bounds: bool = Field(True, description="optimise the bounds' logarithms")
    batch_size: int = Field(16, ge=1, description="most clean images in a step")

    init: Literal["quantile", "constant"] = Field("quantile", description="how bounds start: quantile or constant")
    init_quantile: float = Field(0.5, gt=0, le=1, description="quantile of each channel's peak over clean images")
    init_keeps: Annotated[float | None, Added(0)] = Field(
        None,
        ge=0,
        le=1,
        description="share of the right answers below which such a start is raised; unset, 0.85 for MMDF",
    )
    init_value: float = Field(1.0, gt=0, description="the constant start")

    lambda_schedule: Annotated[str, one_of(SCHEDULES, "λ schedule")] = Field(
        "adaptive", description="adaptive, constant, linear or cosine"
    )
    lambda_init: float = Field(0.13, ge=0, description="the first λ")
    lambda_final: float = Field(0.01, ge=0, description="where the linear and cosine schedules end")
    lambda_every: int = Field(3, ge=1, description="steps between adaptive updates")
    lambda_warmup: int = Field(0, ge=0, description="steps before the first adaptive update")
    alpha: float = Field(1.02, ge=1, description="α, the factor of an adaptive update")
    pi: float = Field(0.95, ge=0, le=1, description="π, the share of the right clean answers to keep")

    maxima_per_class: int = Field(5, ge=1, description="J_c")
    maxima_every: int = Field(15, ge=1, description="T, the steps between rounds of maxima")
    maxima_on: Literal["original", "bounded", "both"] = Field(
        "original", description="original, bounded, or both in alternate rounds"
    )
    maxima_steps: int = Field(4, ge=1, description="steps of each ascent")
    maxima_lr: float = Field(0.2, gt=0, description="the step of an ascent from noise")
    near_share: float = Field(0.95, ge=0, le=1, description="share of the ascents that start at a clean image")
    near_lr: float = Field(0.004, gt=0, description="the step of those")
    maxima_ascent: Literal["sign", "gradient"] = Field("sign", description="sign or gradient")
    maxima_patch: Annotated[int, Added(0)] = Field(
        0, ge=0, description="the side of a square, to which each ascent is held; 0 for the whole image"
    )
    maxima_batch: int = Field(17, ge=1, description="most maxima in a step")
    offset_share: Annotated[float | None, Added(0)] = Field(
        None, ge=0, le=1, description="share of the maxima that have their class's offset; unset, 0.6 for MMDF"
    )
    offset_size: Annotated[float, Added(0.035)] = Field(0.035, gt=0, le=1, description="an offset's root mean square")
    offset_weight: Annotated[float, Added(2)] = Field(
        2, ge=0, description="the weight of those maxima against the others"
    )
    margin_floor: float | None = Field(0, description="a maximum pushed below this margin stops counting")
    max_classes: int = Field(50, ge=1, description="with more classes, they take turns and J_c shrinks")

    precision: Literal["auto", "float32", "bfloat16"] = Field(
        "auto", description="of the optimisation; auto is bfloat16 where the hardware has it"
    )
    device: str = Field("auto", description="cpu, cuda or cuda:N; auto takes a GPU that works")

    @property
    def kept_at_start(self) -> float:
        """`init_keeps`, or its default."""
        return INIT_KEEPS * (self.method == "mmdf") if self.init_keeps is None else self.init_keeps

    @property
    def share_of_offsets(self) -> float:
        """`offset_share`, or its default: none where other maxima are asked for, or a student unlearns triggers."""
        usual = self.near_share and not self.maxima_patch and self.maxima_on == "original" and self.method == "mmdf"
        return OFFSET_SHARE * bool(usual) if self.offset_share is None else self.offset_share
