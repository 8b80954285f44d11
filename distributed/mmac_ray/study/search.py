"""The options of the defender's searches, and of the attacker's."""

import hashlib
import inspect
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, ValidationInfo, field_validator, model_validator

from mmac.attacks import ATTACKS
from mmac.attacks.spec import AttackSpec
from mmac.core.errors import MMACError
from mmac.core.schema import Added, Config, canonical, is_stored, one_of, same_name
from mmac.core.source import Source
from mmac.defenses import DEFAULT_FAMILY
from mmac.defenses.base import Space
from mmac.defenses.mmac import DEFAULT_SPACE
from mmac_ray.study.fields import ByDefense, DefenseName, Duration, listed
from mmac_ray.study.space import checked, from_tune

# What one unit of each goal adds to the objective, which is in percentage points.
GOALS = {"asr": -1, "acc": 1, "pacc": 1, "fpr": -1, "tpr": 1, "auc": 100}
AGGREGATES = ("mean", "worst")
REBUILT_SEARCHERS = ("tpe", "random", "gp")  # Optuna's samplers that need no state but the earlier results
TUNE_SEARCHERS = ("ax", "bayesopt", "hebo", "hyperopt", "nevergrad", "optuna", "zoopt")
TRIALS_IN_A_BUDGET = 10_000  # at most, where a time budget is given and `trials` is not


def _name_of(given: Any) -> str:
    """How a user's function or searcher is stored: by its name, and a function with a hash of its source."""
    if isinstance(given, str):
        return given
    if not inspect.isfunction(given):
        return type(given).__name__
    try:
        digest = Source(given).digest  # type: ignore[arg-type]
    except MMACError:  # typed at a prompt
        digest = hashlib.sha256(given.__code__.co_code).hexdigest()
    return f"{given.__name__} ({digest[:8]})"


NameOrObject = Annotated[Any, PlainSerializer(_name_of, when_used="json")]


class Search(Config):
    """The defender's searches. Each tuned defense gets the same number of trials."""

    trials: int = Field(8, ge=1, description="in each search; 1 runs the defaults alone")
    tune: Annotated[list[DefenseName] | Literal["all"] | None, Added(None)] = Field(
        None, description="the defenses that each get a search, or all"
    )
    space: Space = Field(DEFAULT_SPACE, description="over any fields of RepairConfig")
    spaces: Annotated[ByDefense, Added({})] = Field({}, description="by defense, in place of its own space")
    objective: Annotated[str, one_of(DEFAULT_FAMILY.members, "objective")] = Field(
        DEFAULT_FAMILY.head, description="mmdf or mmac, whose figures rank their shared search"
    )
    goals: Annotated[list[Annotated[str, one_of(GOALS, "goal")]], BeforeValidator(listed), Added([])] = Field(
        [], description="any of asr, acc, pacc, fpr, tpr and auc, in place of PACC − ASR"
    )
    aggregate: Annotated[NameOrObject, Added("mean")] = Field(
        "mean", description="over victims: mean, worst, or a function from their DataFrame to the objective"
    )
    searcher: Annotated[NameOrObject, Added("tpe")] = Field("tpe", description="a name, or a Tune Searcher")
    time_budget: Annotated[Duration | None, Added(None)] = Field(
        None, description="such as 1h30m, after which no trial starts; trials is then 10,000"
    )
    max_acc_drop: float = Field(2, ge=0, le=100, description="points of ACC that a trial may cost any victim")
    min_asr: float = Field(80, ge=0, le=100, description="an attack below it, undefended, has failed")
    min_asr_with_covers: Annotated[float, Added(50)] = Field(
        50, ge=0, le=100, description="the same, for an attack with cover images"
    )
    max_twin_gap: Annotated[float | None, Added(None)] = Field(
        None, ge=0, le=100, description="an attack that costs more ACC than this, against no attack, has failed"
    )
    held_out: Annotated[list[Annotated[str, ATTACKS.field]], BeforeValidator(listed), Added([])] = Field(
        [], description="triggers that no search sees"
    )
    early_stop: bool = Field(True, description="stop trials that can't win")
    parallel: int | None = Field(None, ge=1, description="trials under way at once; unset, by the cluster's size")
    seed: int = Field(0, description="of the searcher")

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, data: Any) -> Any:
        """A time budget lifts the default number of trials, and a function as `objective` is the `aggregate`."""
        if not isinstance(data, dict):
            return data
        if callable(data.get("objective")) and "aggregate" not in data:
            data = {"aggregate" if key == "objective" else key: value for key, value in data.items()}
        budget = any(same_name(key, "time_budget") and value for key, value in data.items())
        if budget and not any(same_name(key, "trials") for key in data):
            data = data | {"trials": TRIALS_IN_A_BUDGET}
        return data

    @field_validator("space")
    @classmethod
    def _checked(cls, space: Space) -> Space:
        return checked(space)

    @field_validator("spaces")
    @classmethod
    def _plain(cls, spaces: dict[str, Space]) -> dict[str, Space]:
        return {name: from_tune(space) for name, space in spaces.items()}

    @field_validator("tune", mode="before")
    @classmethod
    def _names(cls, tune: Any) -> Any:
        return tune if tune is None else "all" if same_name(tune, "all") else listed(tune)

    @field_validator("aggregate")
    @classmethod
    def _aggregate(cls, given: Any, info: ValidationInfo) -> Any:
        return given if callable(given) or is_stored(info) else canonical(given, AGGREGATES, "aggregate")

    @field_validator("searcher")
    @classmethod
    def _searcher(cls, given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, str):
            return given if is_stored(info) else canonical(given, REBUILT_SEARCHERS + TUNE_SEARCHERS, "searcher")
        if isinstance(given, type) or not hasattr(given, "suggest"):
            raise ValueError("give an instance of ray.tune.search.Searcher, or a name such as tpe or random.")
        return given

    def asr_floor(self, attack: AttackSpec) -> float:
        """The undefended ASR below which this attack has failed."""
        return min(self.min_asr, self.min_asr_with_covers) if attack.has_covers else self.min_asr

    @property
    def floor(self) -> float:
        """The lowest objective that a trial can have. A user's function is taken to stay above −1000."""
        if self.aggregate not in AGGREGATES:
            return -1000
        return -100 * max(sum(GOALS[goal] < 0 for goal in self.goals), 1)

    @property
    def described(self) -> str:
        """The objective, in words."""
        if self.aggregate not in AGGREGATES:
            return f"the function {_name_of(self.aggregate)}"
        terms = sorted(self.goals or ("pacc", "asr"), key=lambda goal: GOALS[goal] < 0)
        formula = " ".join(f"{'−' if GOALS[goal] < 0 else '+'} {goal.upper()}" for goal in terms).removeprefix("+ ")
        return f"{formula}, {'as the mean' if self.aggregate == 'mean' else 'at its worst'} over the victims"

    @property
    def definition(self) -> str:
        """The objective with its constraint, to end a sentence."""
        return (
            f"{self.described}, on the search split. A trial that costs any victim more than {self.max_acc_drop:g} "
            "points of ACC is over the limit, and ranks below all that are not."
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.trials > 1 and not self.space:
            raise ValueError("the space is empty. Name a field to search, or set trials: 1.")
        if len(set(self.goals)) < len(self.goals):
            raise ValueError("goals lists the same entry twice. Remove one.")
        if self.goals and callable(self.aggregate):
            raise ValueError("a function gives the whole objective, so it takes no goals. Remove one of the two.")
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
