"""The study schema, and its expansion into victims."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StringConstraints, field_validator, model_validator

from mmac.baselines import BASELINES
from mmac.config import RepairConfig
from mmac.schema import Config, canonical_keys, content_id, one_of
from mmac.specs import AttackSpec, DatasetSpec, ModelSpec, TrainConfig, VictimSpec
from mmac_ray.space import DEFAULT_SPACE, Space, checked

MAX_VICTIMS = 10_000
DEFENSES = ("mmac", "mmdf", *BASELINES)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _grid(entries: Any, vectors: Sequence[str] = ()) -> list[Any]:
    """Expand every list in a field into an axis, except in the fields whose value is itself a list."""
    expanded: list[Any] = []
    for entry in _listed(entries):
        if not isinstance(entry, dict):
            expanded.append(entry)
            continue
        axes = {key: [value] if str(key).lower() in vectors else _listed(value) for key, value in entry.items()}
        size = math.prod(len(axis) for axis in axes.values())
        if size == 0:
            raise ValueError("an empty list leaves nothing to run. Give it a value.")
        _check_size(len(expanded) + size)
        expanded += [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    return expanded


def _check_size(victims: int) -> None:
    if victims > MAX_VICTIMS:
        raise ValueError(f"the grid has {victims:,} victims or more; the limit is {MAX_VICTIMS:,}. Split the study.")


class Search(Config):
    """The defender's search."""

    trials: int = Field(8, ge=1)
    space: Space = DEFAULT_SPACE
    objective: Literal["mmdf", "mmac"] = "mmdf"
    max_acc_drop: float = Field(2, ge=0, le=100)
    min_asr: float = Field(80, ge=0, le=100, description="an attack below it, undefended, has failed")
    early_stop: bool = True
    parallel: int | None = Field(None, ge=1, description="trials under way at once")
    seed: int = 0

    _checked = field_validator("space")(checked)

    @model_validator(mode="after")
    def _has_space(self) -> Self:
        if self.trials > 1 and not self.space:
            raise ValueError("the space is empty. Name a field to search, or set trials: 1.")
        return self


class Attacker(Config):
    """The attacker's search over β, between the defender's searches."""

    rounds: int = Field(1, ge=1)
    trials: int = Field(4, ge=1)
    beta: tuple[Annotated[float, Field(gt=0)], float] = (0.1, 100.0)
    min_acc: float = Field(70, ge=0, le=100, description="an attack that leaves less ACC would be noticed")

    @staticmethod
    def strength(mmdf_asr: float, mmac_asr: float) -> float:
        """What the attacker maximises: ASR under MMDF, with that under MMAC to break ties."""
        return mmdf_asr + mmac_asr / 1000

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.beta[0] >= self.beta[1]:
            raise ValueError("beta must be [low, high], with low < high.")
        return self


class Splits(Config):
    """How the test set is cut."""

    clean_per_class: int = Field(50, ge=1)
    search_share: float = Field(0.2, gt=0, le=0.4)


class Resources(Config):
    """What each worker holds. GPUs left as None mean one if the cluster has any."""

    cpus_per_trainer: int = Field(1, ge=1)
    gpus_per_trainer: float | None = Field(None, ge=0, le=1)
    cpus_per_trial: int = Field(1, ge=1)
    gpus_per_trial: float | None = Field(None, ge=0, le=1)
    max_workers: int | None = Field(None, ge=1)
    autoscale: bool = Field(False, description="ask for max_workers even if their nodes don't exist yet")
    retries: int = Field(3, ge=0, description="of a job whose worker died")

    @model_validator(mode="after")
    def _explicit(self) -> Self:
        if self.autoscale and None in (self.max_workers, self.gpus_per_trainer, self.gpus_per_trial):
            raise ValueError("autoscale can't see future nodes. Set max_workers, gpus_per_trainer and gpus_per_trial.")
        return self


class Study(Config):
    """A grid of victims, the defenses to score on it, and a search."""

    name: Annotated[str, StringConstraints(pattern=r"^[^/\\\x00-\x1f]+$", max_length=100)] = "study"
    dataset: DatasetSpec = DatasetSpec()
    model: Annotated[list[ModelSpec], BeforeValidator(lambda m: _grid(m, ("mean", "std"))), Field(min_length=1)] = [
        ModelSpec()
    ]
    train: TrainConfig = TrainConfig()
    attacks: Annotated[list[AttackSpec], BeforeValidator(_grid), Field(min_length=1)] = [AttackSpec(trigger="badnet")]
    seeds: Annotated[list[int], BeforeValidator(_listed), Field(min_length=1)] = [0]
    defenses: Annotated[list[Annotated[str, one_of(DEFENSES, "defense")]], BeforeValidator(_listed)] = ["mmac", "mmdf"]
    baselines: dict[str, dict[str, Any]] = {}
    repair: RepairConfig = RepairConfig()
    search: Search = Search()
    attacker: Attacker | None = None
    splits: Splits = Splits()
    resources: Resources = Resources()

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, data: Any) -> Any:
        """Read `dataset: cifar10` as `dataset: {name: cifar10}`, and likewise `model`."""
        if not isinstance(data, dict):
            return data
        named = ("dataset", "model")
        return {k: {"name": v} if isinstance(v, str) and str(k).lower() in named else v for k, v in data.items()}

    @field_validator("name", mode="before")
    @classmethod
    def _text(cls, name: Any) -> Any:
        if name in (".", ".."):
            raise ValueError("the name becomes a folder. Use a word.")
        return name if name is None else str(name)

    @field_validator("baselines")
    @classmethod
    def _known(cls, options: dict[str, Any]) -> dict[str, Any]:
        return canonical_keys(options, BASELINES)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_size(len(self.model) * len(self.attacks) * len(self.seeds))
        for field in ("model", "attacks", "seeds", "defenses"):
            values = getattr(self, field)
            if len({content_id(value) for value in values}) < len(values):
                raise ValueError(f"{field} lists the same entry twice. Remove one.")
        if self.attacker and not (self.searches and any(a.adaptive_beta is not None for a in self.attacks)):
            raise ValueError("attacker needs an attack with adaptive_beta, and mmac or mmdf among the defenses.")
        return self

    @property
    def searches(self) -> bool:
        """Whether any repair is run."""
        return "mmac" in self.defenses or "mmdf" in self.defenses

    @property
    def held_out_seed(self) -> int | None:
        """The seed whose victims the search never sees."""
        return self.seeds[-1] if len(self.seeds) > 1 else None

    def victims(self, attacks: Sequence[AttackSpec] | None = None) -> list[VictimSpec]:
        """The grid, or that of other attacks. Seeds vary slowest, so that early results cover every attack."""
        return [
            VictimSpec(model=model, train=self.train, attack=attack, seed=seed)
            for seed, model, attack in itertools.product(self.seeds, self.model, attacks or self.attacks)
        ]

    def attack_label(self, spec: VictimSpec) -> str:
        """A table's name for a victim's attack, with whatever tells it from its neighbours in the grid."""
        twins = [attack for attack in self.attacks if attack.label == spec.attack.label]
        details = [
            f"{field}={value}"
            for field, value in spec.attack
            if value is not None and len({str(getattr(twin, field)) for twin in twins}) > 1
        ]
        details += [str(value) for field, value in spec.model if len({getattr(m, field) for m in self.model}) > 1]
        return " ".join([spec.attack.label, *details])
