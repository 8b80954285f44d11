"""Which attack, and its options."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeInt, ValidationInfo, field_validator, model_validator

from mmac.attacks import ATTACKS
from mmac.core.schema import Added, Config, is_stored, one_of
from mmac.guard.config import RepairConfig
from mmac.training.config import TrainConfig

PATCHES = ("badnet", "blend", "clean_label", "tact")
COVERED = ("adaptive_blend", "adaptive_patch", "tact", "lotus")
SYMMETRIC = (*PATCHES, "blended", "adaptive_blend", "sig", "wanet", "reflection")
FROM_CLEAN = ("clean_label", "grond", "dfba")  # which start from the clean victim of their seed
# The triggers that need only a poisoned training set, and so can join any other.
JOINING = (
    *("badnet", "blend", "blended", "adaptive_blend", "adaptive_patch", "tact", "chessboard", "sig", "ftrojan"),
    *("pasted_object", "reflection", "viewpoint", "photo_filter", "fisheye", "motion_blur", "shadow", "rain", "lotus"),
)
DISTINCT_BY_SEED = ("badnet", "blend", "blended", "adaptive_blend", "tact", "reflection")


class AttackSpec(Config):
    """One attack. Fields left as None take the trigger's own default."""

    trigger: Annotated[str, ATTACKS.field] = Field(description="the attack's name")
    mapping: Literal["all2one", "one2one", "all2all"] = Field(
        "all2one", description="all2one, one2one, or all2all (c to c + 1)"
    )
    poison_rate: float | None = Field(None, gt=0, le=1, description="unset, the trigger's own")
    strength: float | None = Field(None, gt=0, description="amplitude, opacity or warp; unset, the trigger's own")
    target: int | None = Field(None, ge=0, description="unset, drawn by the seed")
    source: int | None = Field(None, ge=0, description="of one2one; unset, drawn by the seed")
    adaptive_beta: float | None = Field(None, ge=0, description="β, which makes the attack adaptive")
    adaptive_rounds: int = Field(3, ge=1, description="of fitting the defense and training against it")
    adaptive_steps: int = Field(150, ge=1, description="in each round")
    adaptive_lr: float = Field(0.004, gt=0, description="of that training")
    adaptive_knows: Annotated[Literal["bounds", "guard"], Added("bounds")] = Field(
        "bounds", description="bounds, as in the paper, or guard"
    )
    adaptive_options: Annotated[dict[str, Any], Added({})] = Field(
        {}, description="changes to the defense that it knows"
    )
    adaptive_trigger_lr: Annotated[float, Added(0.0)] = Field(
        0, ge=0, le=1, description="of signed steps on the trigger's pattern, if it has one, against the guard"
    )
    adaptive_secrets: Annotated[bool, Added(True)] = Field(
        True, description="whether it has the defender's seed and clean images, or only the code"
    )
    train: dict[str, Any] = Field({}, description="overrides of the study's training, for this attack")
    weights: Path | None = Field(None, description="a ready checkpoint, in place of training")
    pattern: Path | None = Field(None, description="an image file, for the custom trigger")
    mask: Path | None = Field(None, description="where it is pasted; without one it is added")
    sources: Annotated[tuple[NonNegativeInt, ...] | None, Added(None)] = Field(
        None, min_length=1, description="the only classes that are poisoned and count toward ASR"
    )
    cover_rate: Annotated[float | None, Added(None)] = Field(
        None, ge=0, le=1, description="share of the training set that gets the trigger and keeps its labels"
    )
    cover_classes: Annotated[tuple[NonNegativeInt, ...] | None, Added(None)] = Field(
        None, min_length=1, description="where those images come from"
    )
    train_opacity: Annotated[float | None, Added(None)] = Field(
        None, gt=0, le=1, description="share of the trigger that training images get"
    )
    train_cells: Annotated[int | None, Added(None)] = Field(
        None, ge=1, le=16, description="of a 4×4 grid, in which a training image gets the trigger"
    )
    position: Annotated[tuple[int, int] | None, Added(None)] = Field(
        None, description="a patch's top row and left column; negative ones count from the far edges"
    )
    symmetric: Annotated[bool, Added(False)] = Field(
        False, description="mirror a single patch, a blend, sig, wanet or reflection"
    )
    also: Annotated[
        tuple[Annotated[str, one_of(JOINING, "trigger for a further backdoor")], ...],
        BeforeValidator(lambda names: [names] if isinstance(names, str) else names),
        Added(()),
    ] = Field((), description="the triggers of further backdoors in the same model, each with its own target")
    match_steps: Annotated[int, Added(0)] = Field(
        0, ge=0, description="of training afterwards, to match the target class's activations"
    )
    match_weight: Annotated[float, Added(10)] = Field(10, gt=0, description="of that match, against cross-entropy")
    reestimate_batchnorm: Annotated[bool, Added(False)] = Field(
        False, description="give BatchNorm the statistics of clean images afterwards, with no answer changed"
    )

    @field_validator("train")
    @classmethod
    def _valid_training(cls, overrides: dict[str, Any]) -> dict[str, Any]:
        return dict(sorted(TrainConfig(**overrides).model_dump(exclude_unset=True).items()))

    @field_validator("adaptive_options")
    @classmethod
    def _valid_defense(cls, changes: dict[str, Any]) -> dict[str, Any]:
        return dict(sorted(RepairConfig(**changes).model_dump(exclude_unset=True).items()))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.trigger in ("clean_label", "sig") and self.mapping != "all2one":
            raise ValueError(f"{self.trigger} poisons only its target class. Use mapping: all2one.")
        if self.adaptive_beta is not None and (self.trigger == "none" or self.weights):
            raise ValueError("adaptive_beta needs a trigger, and a victim that the study trains. Remove it.")
        if self.adaptive_beta is None and (self.adaptive_knows != "bounds" or self.adaptive_options):
            raise ValueError("adaptive_knows and adaptive_options describe an adaptive attack. Give adaptive_beta.")
        if self.adaptive_trigger_lr and self.adaptive_knows != "guard":
            raise ValueError("Only an attacker who knows the guard tunes its trigger. Give adaptive_knows: guard.")
        if self.adaptive_beta is None and not self.adaptive_secrets:
            raise ValueError("adaptive_secrets describes an adaptive attack. Give adaptive_beta.")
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
        if self.trigger == "tact" and self.mapping == "all2all":
            raise ValueError("tact has one target class. Remove mapping.")
        if self.sources and (self.mapping == "one2one" or self.target in self.sources):
            raise ValueError("sources goes with all2one or all2all, and must leave out the target.")
        if self.match_steps and (self.weights or not self.has_target):
            raise ValueError("match_steps needs one target class, and a victim that the study trains. Remove it.")
        if self.reestimate_batchnorm and self.adaptive_beta is not None:
            raise ValueError("Remove reestimate_batchnorm. With adaptive_knows: guard, the attacker does that anyway.")
        return self

    @model_validator(mode="after")
    def _suits_the_trigger(self, info: ValidationInfo) -> Self:
        """A stored study has passed this, and its trigger may be a class of its script's under a built-in name."""
        if is_stored(info) or not ATTACKS.is_built_in(self.trigger):
            return self
        if self.position and self.trigger not in PATCHES:
            raise ValueError(f"position places a patch. Use one of: {', '.join(PATCHES)}.")
        if self.symmetric and self.trigger not in SYMMETRIC:
            raise ValueError(f"symmetric applies to: {', '.join(SYMMETRIC)}. Remove it.")
        if self.trigger in ("grond", "dfba", "lotus") and self.mapping == "all2all":
            raise ValueError(f"{self.trigger} has one target class. Remove mapping.")
        if self.trigger == "dfba" and (self.poison_rate or self.cover_rate or self.also):
            raise ValueError("dfba trains on nothing. Remove poison_rate, cover_rate and also.")
        return self

    @model_validator(mode="after")
    def _further_backdoors(self) -> Self:
        if self.also and (self.weights or not self.has_target or self.match_steps or self.adaptive_beta is not None):
            raise ValueError("also needs a trigger with one target, and no weights, match_steps or adaptive_beta.")
        for name in set(self.also) - set(DISTINCT_BY_SEED):
            if [self.trigger, *self.also].count(name) > 1:
                raise ValueError(f"two backdoors can't share the trigger {name}. Name another under also.")
        return self

    @property
    def has_target(self) -> bool:
        """Whether all triggered images are meant for one class."""
        return self.trigger != "none" and self.mapping != "all2all"

    @property
    def has_covers(self) -> bool:
        """Whether some of the training set carries the trigger and keeps its labels."""
        if self.cover_rate is None:
            return self.trigger in COVERED and ATTACKS.is_built_in(self.trigger)
        return self.cover_rate > 0

    @property
    def label(self) -> str:
        """A short name for tables."""
        if self.trigger == "none":
            return "no attack"
        words = [self.pattern.stem if self.pattern else self.trigger]
        words += ["symmetric"] * self.symmetric + [f"+ {name}" for name in self.also]
        words += ["matched"] * bool(self.match_steps) + ["re-estimated"] * self.reestimate_batchnorm
        if self.mapping != "all2one":
            words.append(self.mapping)
        if self.adaptive_beta is not None:
            words += ["guard-aware"] * (self.adaptive_knows == "guard") + ["code-only"] * (not self.adaptive_secrets)
            words.append(f"β={self.adaptive_beta:g}")
        return " ".join(words)
