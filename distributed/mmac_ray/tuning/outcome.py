"""All that a sweep finds, and who is told as it does."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from mmac.defenses import DEFAULT_FAMILY
from mmac_ray.execution.dispatcher import VictimRef
from mmac_ray.execution.jobs import Result
from mmac_ray.study.cells import Cell
from mmac_ray.study.defense_specs import DefenseSpec
from mmac_ray.study.schema import Attacker
from mmac_ray.tuning.trials import Trial

UNNAMED = "guard"  # in place of the defense's name, in the keys of an unnamed search's final runs


def run_key(kind: str, victim: str | None = None, trial: int | None = None) -> str:
    """The name by which an MLflow run is found again."""
    return "/".join(str(part) for part in (kind, victim, trial) if part is not None)


@dataclass
class Tuning:
    """One defense's search.

    Attributes:
        trials: Those that have ended, by number.
        named: Whether its keys in the store and in MLflow hold the defense's name; see `History.unnamed_search`.
        alone: Whether it is the study's only search.
        generation: How many searches it has replaced.
    """

    spec: DefenseSpec
    trials: list[Trial] = field(default_factory=list)
    default: Trial | None = None
    winner: Trial | None = None
    named: bool = True
    alone: bool = False
    generation: int = 0

    def name(self, trial: Trial) -> str:
        """What to call one of its trials."""
        return f"{'' if self.alone else f'{self.spec.name} '}trial {trial.number}"

    def key(self, trial: Trial) -> str:
        """A trial's run."""
        return self.run_key("trial", self.spec.name if self.named else None, trial)

    def run_key(self, kind: str, middle: str | None, trial: Trial) -> str:
        """The key of a run that belongs to one of its trials."""
        return run_key(kind, middle, trial.number) + f"/search {self.generation}" * bool(self.generation)


@dataclass(frozen=True)
class Probe:
    """An attacker's β against the defender's winner."""

    victim: VictimRef
    trial: Trial
    repaired: Result | None
    eligible: bool  # the attack took, and left ACC above the floor
    attacked: tuple[str, ...] = DEFAULT_FAMILY.members
    tuning: Tuning | None = None

    @property
    def strength(self) -> float | None:
        """What the attacker maximises; None unless the attack is eligible."""
        if self.repaired is None or self.repaired.error or not self.eligible:
            return None
        return Attacker.strength(*(self.repaired.metric(name, "asr") for name in reversed(self.attacked)))

    @property
    def key(self) -> str:
        """Its run."""
        assert self.tuning is not None
        return self.tuning.run_key("probe", self.victim.id, self.trial)


@dataclass(frozen=True)
class Final:
    """Figures on the report split: undefended, of an untuned defense, of a search's default or winner, or of a cell."""

    victim: VictimRef
    result: Result
    spec: DefenseSpec | None = None
    tuning: Tuning | None = None
    trial: Trial | None = None
    fitted: Result | None = None  # the earlier job whose guard was graded
    cell: Cell | None = None

    @property
    def name(self) -> str:
        """none, or the defense's."""
        return "none" if self.spec is None else self.spec.name

    @property
    def title(self) -> str:
        """Its name, with a cell's values."""
        return " ".join(
            [self.name, *(f"{name}={value}" for name, value in (self.cell.values if self.cell else {}).items())]
        )

    @property
    def options(self) -> dict[str, Any]:
        """All the defense's options in this run."""
        if self.spec is None:
            return {}
        return self.cell.options if self.cell else self.spec.configured(self.trial.params if self.trial else {})

    @property
    def is_winner(self) -> bool:
        """Whether its trial won."""
        return self.tuning is not None and self.trial is self.tuning.winner

    @property
    def key(self) -> str:
        """Its run."""
        if self.cell:
            return run_key(f"cell {self.cell.id} of {self.spec and self.spec.family.head}", self.victim.id)
        kind = f"our {self.name}" if self.name == UNNAMED else self.name
        if self.tuning and self.trial:
            return self.tuning.run_key(kind if self.tuning.named else UNNAMED, self.victim.id, self.trial)
        return run_key(kind, self.victim.id)


@dataclass
class Outcome:
    """Everything that a sweep found."""

    victims: dict[str, VictimRef] = field(default_factory=dict)
    grid: list[str] = field(default_factory=list)  # the victims that are reported, as against an attacker's trials
    tunings: list[Tuning] = field(default_factory=list)
    probes: list[Probe] = field(default_factory=list)
    finals: list[Final] = field(default_factory=list)


class Observer(Protocol):
    """Is told of each piece of work once it has ended."""

    def victim(self, victim: VictimRef) -> None: ...
    def trial(self, tuning: Tuning, trial: Trial, results: Sequence[tuple[VictimRef, Result]], first: bool) -> None: ...
    def probe(self, probe: Probe) -> None: ...
    def final(self, final: Final) -> None: ...


def failures(outcome: Outcome) -> list[str]:
    """A line for each piece of work that failed."""
    found = [(f"victim {v.name}", v.undefended.error) for v in outcome.victims.values()]
    found += [(tuning.name(t), t.reason) for tuning in outcome.tunings for t in tuning.trials]
    found += [(f"attacker's {p.victim.name}", p.repaired.error) for p in outcome.probes if p.repaired]
    found += [(f"{f.title} on {f.victim.name}", f.result.error) for f in outcome.finals]
    return sorted(f"{what}: {reason}" for what, reason in found if reason)
