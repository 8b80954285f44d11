"""The study schema, and its expansion into victims."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StringConstraints, ValidationInfo, field_validator, model_validator

from mmac.attacks import ATTACKS
from mmac.attacks.spec import AttackSpec
from mmac.core.schema import Added, Config, canonical_keys, content_id, one_of, same_name
from mmac.data.spec import DatasetSpec
from mmac.defenses import DEFENSES as REGISTRY
from mmac.defenses import GUARDS, METHODS
from mmac.defenses.base import Space
from mmac.defenses.mmac import DEFAULT_SPACE
from mmac.experiments.spec import VictimSpec
from mmac.method.config import RepairConfig
from mmac.models.spec import ModelSpec
from mmac.training.config import TrainConfig
from mmac_ray.study.space import checked

MAX_VICTIMS = 10_000


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _grid(entries: Any, vectors: Sequence[str] = ()) -> list[Any]:
    """Expand every list in a field into an axis, except in the fields whose value is itself a list."""
    expanded: list[Any] = []
    for entry in _listed(entries):
        if not isinstance(entry, dict):
            expanded.append(entry)
            continue
        axes = {
            key: [value] if any(same_name(key, name) for name in vectors) else _listed(value)
            for key, value in entry.items()
        }
        size = math.prod(len(axis) for axis in axes.values())
        if size == 0:
            raise ValueError("an empty list leaves nothing to run. Give it a value.")
        _check_size(len(expanded) + size)
        expanded += [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    return expanded


def _merged(first: Any, *more: Any) -> Any:
    for other in more:
        if not (isinstance(first, dict) and isinstance(other, dict)):
            return other
        first = first | {key: _merged(first.get(key), value) for key, value in other.items()}
    return first


def _check_size(victims: int) -> None:
    if victims > MAX_VICTIMS:
        raise ValueError(f"the grid has {victims:,} victims or more; the limit is {MAX_VICTIMS:,}. Split the study.")


def _by_defense(given: Any, info: ValidationInfo) -> Any:
    if not isinstance(given, dict):
        return given
    named = {REGISTRY.name(defense, info): value for defense, value in given.items()}
    if len(named) < len(given):
        raise ValueError("a defense is given twice. Remove one.")
    return named


DefenseName = Annotated[str, REGISTRY.field]
ByDefense = Annotated[dict[str, dict[str, Any]], BeforeValidator(_by_defense)]


class Search(Config):
    """The defender's searches. Each tuned defense gets the same number of trials."""

    trials: int = Field(8, ge=1)
    tune: Annotated[list[DefenseName] | Literal["all"] | None, Added(None)] = Field(
        None, description="the defenses that each get a search; by default, the one that `objective` names"
    )
    space: Space = Field(DEFAULT_SPACE, description="of the defenses that `repair` configures")
    spaces: Annotated[ByDefense, Added({})] = Field({}, description="in place of a defense's own")
    objective: Annotated[str, one_of(METHODS, "objective")] = METHODS[-1]
    max_acc_drop: float = Field(2, ge=0, le=100)
    min_asr: float = Field(80, ge=0, le=100, description="an attack below it, undefended, has failed")
    min_asr_with_covers: Annotated[float, Added(50)] = Field(50, ge=0, le=100, description="if it is the lower")
    max_twin_gap: Annotated[float | None, Added(None)] = Field(
        None, ge=0, le=100, description="an attack that costs more ACC than this, against no attack, has failed"
    )
    held_out: Annotated[list[Annotated[str, ATTACKS.field]], BeforeValidator(_listed), Added([])] = Field(
        [], description="triggers that no search sees"
    )
    early_stop: bool = True
    parallel: int | None = Field(None, ge=1, description="trials under way at once")
    seed: int = 0

    @field_validator("space")
    @classmethod
    def _checked(cls, space: Space) -> Space:
        return checked(space)

    @field_validator("tune", mode="before")
    @classmethod
    def _names(cls, tune: Any) -> Any:
        return tune if tune is None else "all" if same_name(tune, "all") else _listed(tune)

    def asr_floor(self, attack: AttackSpec) -> float:
        """The undefended ASR below which this attack has failed."""
        return min(self.min_asr, self.min_asr_with_covers) if attack.has_covers else self.min_asr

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
    def strength(mmdf_asr: float, mmac_asr: float = 0) -> float:
        """What the attacker maximises: the ASR under the stronger method. That under the weaker one breaks ties."""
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
    report_per_class: Annotated[int | None, Added(None)] = Field(None, ge=1, description="at most")


class Resources(Config):
    """What each worker holds. GPUs left as None follow the nodes: none, a whole one, or a share of one."""

    cpus_per_trainer: int = Field(1, ge=1)
    gpus_per_trainer: float | None = Field(None, ge=0, le=1)
    cpus_per_trial: int = Field(1, ge=1)
    gpus_per_trial: float | None = Field(None, ge=0, le=1)
    max_workers: int | None = Field(None, ge=1)
    autoscale: bool = Field(False, description="ask for max_workers even if their nodes don't exist yet")
    retries: int = Field(3, ge=0, description="of a job whose worker died")
    deterministic: Annotated[bool, Added(False)] = Field(False, description="on a GPU, at some cost in speed")

    @model_validator(mode="after")
    def _explicit(self) -> Self:
        if self.autoscale and self.max_workers is None:
            raise ValueError("autoscale can't see future nodes. Set max_workers.")
        return self


class Study(Config):
    """A grid of victims, the defenses to score on it, and a search."""

    name: Annotated[str, StringConstraints(pattern=r"^[^/\\\x00-\x1f]+$", max_length=100)] = "study"
    dataset: DatasetSpec = DatasetSpec()
    model: Annotated[list[ModelSpec], BeforeValidator(lambda m: _grid(m, ("mean", "std"))), Field(min_length=1)] = [
        ModelSpec()
    ]
    train: TrainConfig = TrainConfig()
    attacks: Annotated[
        list[AttackSpec],
        BeforeValidator(lambda a: _grid(a, ("sources", "cover_classes", "position"))),
        Field(min_length=1),
    ] = [AttackSpec(trigger="badnet")]
    seeds: Annotated[list[int], BeforeValidator(_listed), Field(min_length=1)] = [0]
    defenses: Annotated[list[DefenseName], BeforeValidator(_listed)] = list(METHODS)
    options: ByDefense = {}
    repair: RepairConfig = RepairConfig.mmdf()
    search: Search = Search()
    attacker: Attacker | None = None
    splits: Splits = Splits()
    resources: Resources = Resources()

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, data: Any) -> Any:
        """Read `dataset: cifar10` as `dataset: {name: cifar10}`, and likewise `model`; and `baselines` as `options`."""
        if not isinstance(data, dict):
            return data
        named = ("dataset", "model")
        if keys := [key for key in data if same_name(key, "baselines") or same_name(key, "options")]:
            options = _merged(*(data[key] for key in keys))
            data = {key: value for key, value in data.items() if key not in keys} | {"options": options}
        return {k: {"name": v} if isinstance(v, str) and str(k).lower() in named else v for k, v in data.items()}

    @field_validator("name", mode="before")
    @classmethod
    def _text(cls, name: Any) -> Any:
        if name in (".", ".."):
            raise ValueError("the name becomes a folder. Use a word.")
        return name if name is None else str(name)

    @field_validator("repair")
    @classmethod
    def _of_the_paper(cls, repair: RepairConfig) -> RepairConfig:
        """In a study, it is a defense's name that chooses the method."""
        return repair.but(method="mmdf")

    @field_validator("options")
    @classmethod
    def _not_of_repair(cls, options: dict[str, Any]) -> dict[str, Any]:
        for name in options.keys() & METHODS:
            raise ValueError(f"{name} takes its options from the key repair. Move them there.")
        if GUARDS[0] in options:
            raise ValueError(f"{GUARDS[0]} is a part of {GUARDS[1]}, and takes its options. Move them there.")
        return options

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_size(len(self.model) * len(self.attacks) * len(self.seeds))
        for field in ("model", "attacks", "seeds", "defenses"):
            values = getattr(self, field)
            if len({content_id(value) for value in values}) < len(values):
                raise ValueError(f"{field} lists the same entry twice. Remove one.")
        knows = {a.adaptive_knows for a in self.attacks if a.adaptive_beta is not None}
        if self.attacker and not (knows and (self.methods if self.attacked == METHODS else GUARDS[1] in self.defenses)):
            raise ValueError(
                f"attacker needs an attack with adaptive_beta, and {' or '.join(METHODS)} among the defenses; "
                f"or {GUARDS[1]}, if the attack's adaptive_knows is that."
            )
        if self.search.max_twin_gap is not None and self.twin_attack is None:
            raise ValueError("search.max_twin_gap needs a model to compare with. Add the attack {trigger: none}.")
        if self.search.trials > 1 and self.tuned and all(a.trigger in self.search.held_out for a in self.attacks):
            raise ValueError("search.held_out leaves no attack to search on. Add one, or set search.trials: 1.")
        for name in set(self.search.tune if isinstance(self.search.tune, list) else ()) - set(self.defenses):
            raise ValueError(f"search.tune names {name}, which is not among the defenses. Add it there.")
        for name in self.search.spaces.keys() - set(self.tuned):
            raise ValueError(f"search.spaces has a space for {name}, which is not tuned. Add it to search.tune.")
        return self

    @property
    def methods(self) -> list[str]:
        """Its defenses that `repair` configures."""
        return [name for name in self.defenses if name in METHODS]

    @property
    def tuned(self) -> list[str]:
        """The defenses whose figures each rank a search."""
        if self.search.tune is None:
            return [self.search.objective] * bool(self.methods and self.attacked == METHODS) or [GUARDS[1]] * (
                GUARDS[1] in self.defenses
            )
        return list(dict.fromkeys(self.defenses if self.search.tune == "all" else self.search.tune))

    @property
    def attacked(self) -> tuple[str, ...]:
        """The defenses that the attacker's search aims at, the stronger last: those that its first attack knows."""
        first = next((attack for attack in self.attacks if attack.adaptive_beta is not None), None)
        return GUARDS if self.attacker and first and first.adaptive_knows == "guard" else METHODS

    @property
    def guard(self) -> dict[str, Any]:
        """The options of our guard: `repair`, under its own."""
        own = canonical_keys(self.options.get(GUARDS[1], {}), [*REGISTRY.find(GUARDS[1]).model_fields, "recipe"])
        return ({} if "recipe" in own else self.repair.model_dump()) | own | {"method": "guard"}

    @property
    def searches(self) -> bool:
        """Whether any trial is run."""
        return bool(self.methods or self.tuned)

    @property
    def baselines(self) -> dict[str, dict[str, Any]]:
        """`options`, under the other name that a study may give them."""
        return self.options

    @property
    def held_out_seed(self) -> int | None:
        """The seed whose victims the search never sees."""
        return self.seeds[-1] if len(self.seeds) > 1 else None

    def holds_out(self, spec: VictimSpec) -> bool:
        """Whether the search never sees this victim, because of its seed or its trigger."""
        return spec.seed == self.held_out_seed or spec.attack.trigger in self.search.held_out

    @property
    def twin_attack(self) -> AttackSpec | None:
        """What gives each victim a clean twin: the first entry of the grid that is no attack."""
        return next((attack for attack in self.attacks if attack.trigger == "none"), None)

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
        details += [
            str(value) if field in ("name", "activation", "mean", "std") else f"{field}={value}"
            for field, value in spec.model
            if len({getattr(m, field) for m in self.model}) > 1
        ]
        return " ".join([spec.attack.label, *details])
