"""What determines a victim: its data, architecture, training, attack and seed."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from mmac.attacks import ATTACKS
from mmac.data import DATASETS
from mmac.models import check_model_name
from mmac.schema import Config, one_of


class DatasetSpec(Config):
    """A data set, and where to find it."""

    name: Annotated[str, one_of(DATASETS, "data set")] = "digits"
    path: Path | None = None
    size: int | None = Field(None, ge=8, le=1024, description="side in pixels to resize images to")
    train_images: int | None = Field(None, ge=2, description="train on a sample of this many images")


class ModelSpec(Config):
    """An architecture, with the normalisation that is put inside it."""

    name: Annotated[str, BeforeValidator(check_model_name)] = "resnet10_slim"
    activation: Literal["relu", "leaky_relu"] = "relu"
    mean: tuple[float, ...] | None = None
    std: tuple[Annotated[float, Field(gt=0)], ...] | None = None


class TrainConfig(Config):
    """How a model is trained."""

    epochs: int = Field(3, ge=1)
    batch_size: int = Field(128, ge=2)
    optimizer: Literal["muon", "adamw", "adam", "sgd"] = "muon"
    lr: float = Field(0.018, gt=0)
    schedule: Literal["one_cycle", "constant"] = "one_cycle"
    weight_decay: float = Field(0.1, ge=0)
    augment: Literal["none", "flip", "crop_flip"] = "none"
    precision: Literal["auto", "float32", "bfloat16"] = "auto"

    @classmethod
    def published(cls) -> Self:
        """The authors' recipe for their victims."""
        return cls(
            epochs=50,
            batch_size=32,
            optimizer="adam",
            lr=0.001,
            schedule="constant",
            weight_decay=0,
            augment="crop_flip",
            precision="float32",
        )


class AttackSpec(Config):
    """One attack. Fields left as None take the trigger's own default."""

    trigger: Annotated[str, one_of(ATTACKS, "trigger")]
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


class VictimSpec(Config):
    """One model to train on a study's data set."""

    model: ModelSpec
    train: TrainConfig
    attack: AttackSpec
    seed: int

    @property
    def parent(self) -> "VictimSpec | None":
        """The victim that this one is built from: the plain attack, or a clean surrogate."""
        if self.attack.adaptive_beta is not None:
            plain = self.attack.model_dump(exclude={f for f in AttackSpec.model_fields if "adaptive" in f})
            return self.but(attack=AttackSpec(**plain))
        if self.attack.trigger == "clean_label":
            return self.but(attack=AttackSpec(trigger="none"))
        return None

    @property
    def training(self) -> TrainConfig:
        """The study's training with the attack's overrides."""
        return self.train.but(**self.attack.train)

    @property
    def files(self) -> list[Path]:
        """The user's files that this victim is made from."""
        named = [self.attack.weights, self.attack.pattern, self.attack.mask]
        if ".py:" in self.model.name:
            named.append(Path(self.model.name.rpartition(":")[0]))
        return [path for path in named if path is not None]
