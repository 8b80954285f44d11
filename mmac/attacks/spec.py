"""Which attack, and its options."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from mmac.attacks import ATTACKS
from mmac.core.schema import Config
from mmac.training.config import TrainConfig


class AttackSpec(Config):
    """One attack. Fields left as None take the trigger's own default."""

    trigger: Annotated[str, ATTACKS.field]
    mapping: Literal["all2one", "one2one", "all2all"] = "all2one"
    poison_rate: float | None = Field(None, gt=0, le=1)
    strength: float | None = Field(None, gt=0)
    target: int | None = Field(None, ge=0)
    source: int | None = Field(None, ge=0)
    adaptive_beta: float | None = Field(None, ge=0)
    adaptive_rounds: int = Field(3, ge=1)
    adaptive_steps: int = Field(150, ge=1)
    adaptive_lr: float = Field(0.004, gt=0)
    train: dict[str, Any] = Field({}, description="overrides of the study's training, for this attack")
    weights: Path | None = Field(None, description="a ready checkpoint, in place of training")
    pattern: Path | None = None
    mask: Path | None = None

    @field_validator("train")
    @classmethod
    def _valid_training(cls, overrides: dict[str, Any]) -> dict[str, Any]:
        return dict(sorted(TrainConfig(**overrides).model_dump(exclude_unset=True).items()))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.trigger == "clean_label" and self.mapping != "all2one":
            raise ValueError("clean_label poisons only its target class. Use mapping: all2one.")
        if self.adaptive_beta is not None and (self.trigger == "none" or self.weights):
            raise ValueError("adaptive_beta needs a trigger, and a victim that the study trains. Remove it.")
        if (self.trigger == "custom") != (self.pattern is not None) or (self.mask and not self.pattern):
            raise ValueError("trigger: custom and a pattern file go together. Give both.")
        if self.weights and self.trigger not in ("custom", "none"):
            raise ValueError("a ready checkpoint needs its own trigger. Use trigger: custom, with a pattern.")
        if self.weights and self.pattern and self.mapping != "all2all" and self.target is None:
            raise ValueError("a ready checkpoint's target class can't be drawn at random. Give target.")
        if self.weights and self.mapping == "one2one" and self.source is None:
            raise ValueError("a ready checkpoint's source class can't be drawn at random. Give source.")
        if self.source is not None and (self.mapping != "one2one" or self.source == self.target):
            raise ValueError("source goes with mapping: one2one, and must differ from target.")
        return self

    @property
    def has_target(self) -> bool:
        """Whether all triggered images are meant for one class."""
        return self.trigger != "none" and self.mapping != "all2all"

    @property
    def label(self) -> str:
        """A short name for tables."""
        if self.trigger == "none":
            return "no attack"
        words = [self.pattern.stem if self.pattern else self.trigger]
        if self.mapping != "all2one":
            words.append(self.mapping)
        if self.adaptive_beta is not None:
            words.append(f"β={self.adaptive_beta:g}")
        return " ".join(words)
