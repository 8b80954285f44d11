"""A study's defenses as it runs them: which share a job, with what options, and which are tuned."""

from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError

from mmac.core.errors import MMACError
from mmac.core.schema import explain
from mmac.defenses import DEFENSES, METHODS
from mmac.defenses.base import Space
from mmac_ray.study.schema import Study
from mmac_ray.study.space import checked


@dataclass(frozen=True)
class Contender:
    """One defense with its options and its search, and any others that are graded on the same fit."""

    name: str  # whose figures rank the trials
    options: dict[str, Any]
    graded: tuple[str, ...]  # by each of its jobs
    shown: tuple[str, ...]  # those of them that get rows
    trials: int = 0  # with none, it runs once, on the report split
    space: Space = field(default_factory=dict)
    leads: bool = False  # its search is the one that the attacker answers, and its stored names have no prefix

    @property
    def is_method(self) -> bool:
        """Whether the study's `repair` configures it."""
        return self.name in METHODS

    def configured(self, params: dict[str, Any]) -> dict[str, Any]:
        """All its options in a trial."""
        return DEFENSES.find(self.name)(**self.options | params).identity()


def contenders(study: Study) -> list[Contender]:
    """Check each defense's options and space. Those that `repair` configures come first."""
    search, found = study.search, []
    tuned = [name for name in study.tuned if name in METHODS]
    for index, name in enumerate(tuned or study.methods[-1:]):
        riders = [other for other in study.methods if other not in tuned and other != name and index == 0]
        shown = tuple(other for other in study.methods if other in (name, *riders))
        space = _space(study, name, search.space)
        trials = search.trials if tuned else 1
        found.append(Contender(name, study.repair.identity(), METHODS, shown, trials, space, leads=index == 0))
    for name, options in full_options(study).items():
        space = _space(study, name, DEFENSES.find(name).space) if name in study.tuned else {}
        found.append(Contender(name, options, (name,), (name,), search.trials * (name in study.tuned), space))
    return found


def full_options(study: Study) -> dict[str, dict[str, Any]]:
    """The options of each defense that has its own, with its defaults filled in."""
    options = {}
    for name in dict.fromkeys([*study.defenses, *study.options]):
        if name not in METHODS:
            try:
                options[name] = DEFENSES.find(name)(**study.options.get(name, {})).identity()
            except ValidationError as error:
                raise MMACError(f"The study is invalid.\noptions.{name}: {explain(error)}") from None
    return {name: options[name] for name in study.defenses if name in options}


def title(name: str) -> str:
    """What tables call a defense."""
    kind = DEFENSES.find(name)
    return vars(kind).get("title") or kind.__name__


def _space(study: Study, name: str, default: Space) -> Space:
    try:
        space = checked(study.search.spaces.get(name, default), DEFENSES.find(name))
        if not space and study.search.trials > 1:
            raise ValueError("there is nothing to search. Give a space here, or as the class's `space`.")
    except ValueError as error:
        raise MMACError(f"The study is invalid.\nsearch.spaces.{name}: {error}") from None
    return space
