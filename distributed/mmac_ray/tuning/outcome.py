"""All that a sweep finds, and who is told as it does."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from mmac.defenses import METHODS
from mmac_ray.execution.dispatcher import VictimRef
from mmac_ray.execution.jobs import Result
from mmac_ray.study.contenders import Contender
from mmac_ray.study.schema import Attacker
from mmac_ray.tuning.trials import Trial


def run_key(kind: str, victim: str | None = None, trial: int | None = None) -> str:
    """The name by which an MLflow run is found again."""
    return "/".join(str(part) for part in (kind, victim, trial) if part is not None)


@dataclass
class Tuning:
    """One contender's search."""

    contender: Contender
    trials: list[Trial] = field(default_factory=list)
    default: Trial | None = None
    winner: Trial | None = None

    def name(self, trial: Trial) -> str:
        """What to call one of its trials."""
        return f"{'' if self.contender.leads else f'{self.contender.name} '}trial {trial.number}"

    def key(self, trial: Trial) -> str:
        """A trial's run."""
        return run_key("trial", None if self.contender.leads else self.contender.name, trial.number)


@dataclass(frozen=True)
class Probe:
    """An attacker's β against the defender's winner."""

    victim: VictimRef
    trial: Trial
    repaired: Result | None
    eligible: bool  # the attack took, and left ACC above the floor
    attacked: tuple[str, ...] = METHODS

    @property
    def strength(self) -> float | None:
        """What the attacker maximises; None unless the attack is eligible."""
        if self.repaired is None or self.repaired.error or not self.eligible:
            return None
        return Attacker.strength(*(self.repaired.metric(name, "asr") for name in reversed(self.attacked)))

    @property
    def key(self) -> str:
        """Its run."""
        return run_key("probe", self.victim.id, self.trial.number)


@dataclass(frozen=True)
class Final:
    """Figures on the report split: undefended, of an untuned defense, or of a search's default or winner."""

    victim: VictimRef
    result: Result
    contender: Contender | None = None
    tuning: Tuning | None = None
    trial: Trial | None = None
    fitted: Result | None = None  # the earlier job whose guard was graded

    @property
    def name(self) -> str:
        """none, or the defense's."""
        return "none" if self.contender is None else self.contender.name

    @property
    def is_winner(self) -> bool:
        """Whether its trial won."""
        return self.tuning is not None and self.trial is self.tuning.winner

    @property
    def key(self) -> str:
        """Its run."""
        # Stored studies call the leading search's runs guard, so the defense of that name needs another word.
        kind = "guard" if self.contender and self.contender.leads else {"guard": "our guard"}.get(self.name, self.name)
        return run_key(kind, self.victim.id, self.trial.number if self.trial else None)


@dataclass
class Outcome:
    """Everything that a sweep found."""

    victims: dict[str, VictimRef] = field(default_factory=dict)
    grid: list[str] = field(default_factory=list)  # the victims that are reported, as against probes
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
    found += [(f"{f.name} on {f.victim.name}", f.result.error) for f in outcome.finals]
    return sorted(f"{what}: {reason}" for what, reason in found if reason)
