"""The jobs that a worker can be given, and their results."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from mmac.experiments.spec import VictimSpec
from mmac_ray.storage.store import Entry

Split = Literal["search", "report"]


@dataclass(frozen=True)
class Result:
    """A job's outcome, without its files, which stay in the store under `key`."""

    key: str
    meta: dict[str, Any]
    has_guard: bool = False

    @property
    def error(self) -> str | None:
        """Why the job failed, if it did."""
        return self.meta.get("error")

    def metric(self, defense: str, name: str) -> Any:
        """One of the examiner's figures."""
        return self.meta["metrics"][defense].get(name)


@dataclass(frozen=True)
class Train:
    """Train a victim, from the one that it is built on, or on from a checkpoint."""

    spec: VictimSpec
    parent: Entry | None
    resume: Entry | None


# Each job on a victim has a `kind` and an `identity`, which name its result in the store, and so never change.
# Its `label` is for people.
@dataclass(frozen=True)
class Examine:
    """Grade a victim with no defense."""

    split: Split
    kind: ClassVar[str] = "undefended"
    label: ClassVar[str] = "evaluation"

    @property
    def identity(self) -> Any:
        return self.split


@dataclass(frozen=True)
class Defend:
    """Run defenses that share their options, and grade them."""

    names: tuple[str, ...]
    options: dict[str, Any]
    split: Split
    identity: Any
    keeps_student: bool = True  # if not, a guard that holds a whole second network is graded and dropped
    is_cell: bool = False  # of a grid; such jobs are counted apart

    @property
    def kind(self) -> str:
        return "repair" if self.split == "search" else "baseline"

    @property
    def label(self) -> str:
        return self.names[-1]


@dataclass(frozen=True)
class Regrade:
    """Grade, on the report split, the guard that an earlier job stored."""

    defend: Defend
    earlier: Result
    kind: ClassVar[str] = "final"
    label: ClassVar[str] = "evaluation of a guard"

    @property
    def identity(self) -> Any:
        return self.earlier.key, self.earlier.meta["ended"]


Job = Examine | Defend | Regrade
