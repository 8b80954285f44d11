"""The study schema, and its expansion into victims."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StringConstraints, field_validator, model_validator

from mmac.attacks.spec import AttackSpec
from mmac.core.schema import Added, Config, canonical_keys, content_id, same_name
from mmac.data.spec import DatasetSpec
from mmac.defenses import DEFAULT_FAMILY, FAMILIES, Family, family_known_as, family_of
from mmac.defenses import DEFENSES as REGISTRY
from mmac.experiments.spec import VictimSpec
from mmac.guard.config import RepairConfig
from mmac.models.spec import ModelSpec
from mmac.training.config import TrainConfig
from mmac_ray.study.fields import ByDefense, DefenseName, Duration, listed
from mmac_ray.study.grid import Grids
from mmac_ray.study.history import History, Victims
from mmac_ray.study.search import Attacker, Search

MAX_VICTIMS = 10_000


def _grid(entries: Any, vectors: Sequence[str] = ()) -> list[Any]:
    """Expand every list in a field into an axis, except in the fields whose value is itself a list."""
    expanded: list[Any] = []
    for entry in listed(entries):
        if not isinstance(entry, dict):
            expanded.append(entry)
            continue
        axes = {
            key: [value] if any(same_name(key, name) for name in vectors) else listed(value)
            for key, value in entry.items()
        }
        size = math.prod(len(axis) for axis in axes.values())
        if size == 0:
            raise ValueError("an empty list leaves nothing to run. Give it a value.")
        _check_size(len(expanded) + size)
        expanded += [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    return expanded


def _models(given: Any) -> Any:
    return _grid([{"name": each} if isinstance(each, str) else each for each in listed(given)], ("mean", "std"))


def _merged(first: Any, *more: Any) -> Any:
    for other in more:
        if not (isinstance(first, dict) and isinstance(other, dict)):
            return other
        first = first | {key: _merged(first.get(key), value) for key, value in other.items()}
    return first


def _check_size(victims: int) -> None:
    if victims > MAX_VICTIMS:
        raise ValueError(f"the grid has {victims:,} victims or more; the limit is {MAX_VICTIMS:,}. Split the study.")


class Splits(Config):
    """How the test set is cut."""

    clean_per_class: int = Field(50, ge=1, description="the defender's images")
    search_share: float = Field(0.2, gt=0, le=0.4, description="share of each class's test images in the search split")
    report_per_class: Annotated[int | None, Added(None)] = Field(
        None, ge=1, description="most report images; unset, all the rest"
    )


class Resources(Config):
    """What each worker holds. GPUs left as None follow the nodes: none, a whole one, or a share of one."""

    cpus_per_trainer: int = Field(1, ge=1, description="also its torch threads")
    gpus_per_trainer: float | None = Field(None, ge=0, le=1, description="0 to 1; unset, it follows the nodes")
    cpus_per_trial: int = Field(1, ge=1, description="also its torch threads")
    gpus_per_trial: float | None = Field(None, ge=0, le=1, description="0.25 packs four workers on a GPU")
    max_workers: int | None = Field(None, ge=1, description="unset, all that fit")
    autoscale: bool = Field(False, description="ask for max_workers, and for a GPU, before their nodes exist")
    retries: int = Field(3, ge=0, description="of a job whose worker died")
    deterministic: Annotated[bool, Added(False)] = Field(False, description="prefer a GPU's deterministic kernels")
    job_timeout: Annotated[Duration | None, Added(None)] = Field(
        None, description="such as 20m, after which a job has failed"
    )

    @model_validator(mode="after")
    def _explicit(self) -> Self:
        if self.autoscale and self.max_workers is None:
            raise ValueError("autoscale can't see future nodes. Set max_workers.")
        return self


class Study(Config):
    """Victims, the defenses to score on them, and a search or a grid over those defenses' options."""

    name: Annotated[str, StringConstraints(pattern=r"^[^/\\\x00-\x1f]+$", max_length=100)] = "study"
    dataset: DatasetSpec = DatasetSpec()
    model: Annotated[list[ModelSpec], BeforeValidator(_models), Field(min_length=1)] = [ModelSpec()]
    train: TrainConfig = TrainConfig()
    attacks: Annotated[
        list[AttackSpec],
        BeforeValidator(lambda a: _grid(a, ("sources", "cover_classes", "position", "also"))),
        Field(min_length=1),
    ] = [AttackSpec(trigger="badnet")]
    seeds: Annotated[list[int], BeforeValidator(listed), Field(min_length=1)] = [0]
    defenses: Annotated[list[DefenseName], BeforeValidator(listed)] = list(DEFAULT_FAMILY.members)
    options: ByDefense = {}
    repair: RepairConfig = RepairConfig(method=DEFAULT_FAMILY.method)
    grid: Annotated[Grids, Added([])] = []
    search: Search = Search()
    attacker: Attacker | None = None
    splits: Splits = Splits()
    resources: Resources = Resources()
    history: Annotated[History, Added(History())] = History()

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, data: Any) -> Any:
        """Read `dataset: cifar10` as `dataset: {name: cifar10}`, and `baselines` as `options`.

        A study with a `grid` searches only if it has a `search` too.
        """
        if not isinstance(data, dict):
            return data
        if keys := [key for key in data if same_name(key, "baselines") or same_name(key, "options")]:
            options = _merged(*(data[key] for key in keys))
            data = {key: value for key, value in data.items() if key not in keys} | {"options": options}
        given = {str(key).lower(): value for key, value in data.items()}
        if given.get("grid") and "search" not in given:
            data = data | {"search": Search.model_construct(set(), trials=1)}
        return {k: {"name": v} if isinstance(v, str) and str(k).lower() == "dataset" else v for k, v in data.items()}

    @field_validator("name", mode="before")
    @classmethod
    def _text(cls, name: Any) -> Any:
        if name in (".", ".."):
            raise ValueError("the name becomes a folder. Use a word.")
        return name if name is None else str(name)

    @field_validator("repair")
    @classmethod
    def _of_the_default_family(cls, repair: RepairConfig) -> RepairConfig:
        """In a study, it is a defense's name that chooses the method."""
        return repair.model_copy(update={"method": DEFAULT_FAMILY.method})

    @field_validator("options")
    @classmethod
    def _under_the_head(cls, options: dict[str, Any]) -> dict[str, Any]:
        for name in options:
            if name != (head := family_of(name).head):
                raise ValueError(f"{name} is a part of {head}, and takes its options. Move them there.")
        return options

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_size(len(self.model) * len(self.attacks) * len(self.seeds))
        for field in ("model", "attacks", "seeds", "defenses"):
            values = getattr(self, field)
            if len({content_id(value) for value in values}) < len(values):
                raise ValueError(f"{field} lists the same entry twice. Remove one.")
        if self.attacker and not (
            any(attack.adaptive_beta is not None for attack in self.attacks)
            and self.attacked_family.head in self.defenses + [DEFAULT_FAMILY.head] * bool(self.methods)
        ):
            choices = "; or ".join(f"{each.head}, if its adaptive_knows is {each.known_as}" for each in FAMILIES)
            raise ValueError(f"attacker needs an attack with adaptive_beta, and among the defenses {choices}.")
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
        """Its defenses of the default family, which `search.space` and `search.objective` refer to."""
        return [name for name in self.defenses if name in DEFAULT_FAMILY.members]

    @property
    def tuned(self) -> list[str]:
        """The defenses whose figures each rank a search. By default there is one, of a family that `repair` sets."""
        if self.search.tune is not None:
            return list(dict.fromkeys(self.defenses if self.search.tune == "all" else self.search.tune))
        if self.methods and self.attacked_family == DEFAULT_FAMILY:
            return [self.search.objective]
        return [each.head for each in FAMILIES if each != DEFAULT_FAMILY and each.head in self.defenses][:1]

    @property
    def attacked_family(self) -> Family:
        """The defenses that the attacker's search aims at: those that its first adaptive attack knows."""
        first = next((attack for attack in self.searched.attacks if attack.adaptive_beta is not None), None)
        return family_known_as(first.adaptive_knows) if self.attacker and first else DEFAULT_FAMILY

    @property
    def attacked(self) -> tuple[str, ...]:
        """Their names, the stronger last."""
        return self.attacked_family.members

    def options_of(self, family: Family) -> dict[str, Any]:
        """The options given for a family. If they are a `RepairConfig`, they start from `repair` or from a recipe."""
        own = self.options.get(family.head, {})
        if family.method is None:
            return own
        own = canonical_keys(own, [*REGISTRY.find(family.head).model_fields, "recipe"])
        return ({} if "recipe" in own else self.repair.model_dump()) | own | {"method": family.method}

    @property
    def guard(self) -> dict[str, Any]:
        """The options that an attack with `adaptive_knows: guard` trains against."""
        return self.options_of(family_known_as("guard"))

    @property
    def searches(self) -> bool:
        """Whether any trial is run."""
        return bool(self.methods or self.tuned)

    @property
    def baselines(self) -> dict[str, dict[str, Any]]:
        """`options`, under the other name that a study may give them."""
        return self.options

    @property
    def axes(self) -> Victims:
        """Its models, attacks and seeds."""
        return Victims.model_construct(model=self.model, attacks=self.attacks, seeds=self.seeds)

    @property
    def searched(self) -> Victims:
        """Its models, attacks and seeds as they were when its searches began."""
        return self.history.searched or self.axes

    @property
    def held_out_seed(self) -> int | None:
        """The seed that was set aside from the search."""
        seeds = self.searched.seeds
        return seeds[-1] if len(seeds) > 1 else None

    def holds_out(self, spec: VictimSpec) -> bool:
        """Whether the search never sees this victim: because of its seed or its trigger, or since it came later."""
        searched = self.searched
        later = spec.seed not in searched.seeds or spec.model not in searched.model
        later |= spec.attack in self.attacks and spec.attack not in searched.attacks
        return later or spec.seed == self.held_out_seed or spec.attack.trigger in self.search.held_out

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
        """A table's name for a victim's attack. It stays the same when the study is extended."""
        stages = [*self.history.earlier, self.axes]
        for index, stage in enumerate(stages):
            if spec.model in stage.model and (spec.attack in stage.attacks or spec.attack not in self.attacks):
                return stage.label(spec, added=index > 0)
        return self.axes.label(spec)
