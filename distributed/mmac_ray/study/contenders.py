"""A study's defenses as it runs them: which share a job, with what options, and which are tuned."""

from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import ValidationError

from mmac.core.errors import MMACError
from mmac.core.schema import explain
from mmac.defenses import DEFENSES, GUARDS, METHODS
from mmac.defenses.base import Defense, Space
from mmac_ray.study.schema import Study
from mmac_ray.study.space import checked


@dataclass(frozen=True)
class Contender:
    """One defense with its options and its search, and any others that are graded on the same fit."""

    name: str  # whose figures rank the trials
    options: dict[str, Any]  # their `identity`, which only `stored` reads back
    graded: tuple[str, ...]  # by each of its jobs
    shown: tuple[str, ...]  # those of them that get rows
    trials: int = 0  # with none, it runs once, on the report split
    space: Space = field(default_factory=dict)
    leads: bool = False  # its search is the one that the attacker answers, and its stored names have no prefix

    @property
    def is_method(self) -> bool:
        """Whether the study's `repair` configures it."""
        return self.name in METHODS

    def defense(self, params: dict[str, Any]) -> Defense:
        """The defense itself, with a trial's values."""
        return DEFENSES.find(self.name).stored(self.options | params)

    def configured(self, params: dict[str, Any]) -> dict[str, Any]:
        """All its options in a trial."""
        return self.defense(params).identity()


def contenders(study: Study) -> list[Contender]:
    """Check each defense's options and space. The one whose search the attacker answers comes first."""
    options = full_options(study)
    ours = next((options[name] for name in GUARDS if name in options), {})
    papers, guards = _sharing(study, METHODS, study.repair.identity()), _sharing(study, GUARDS, ours)
    found = guards + papers if study.attacked == GUARDS else papers + guards
    if found and found[0].trials:
        found[0] = replace(found[0], leads=True)
    for name in options.keys() - GUARDS:
        space = _space(study, name, DEFENSES.find(name).space) if name in study.tuned else {}
        found.append(
            Contender(name, options[name], (name,), (name,), study.search.trials * (name in study.tuned), space)
        )
    return sorted(found, key=lambda each: -1 if len(each.graded) > 1 else study.defenses.index(each.name))


def _sharing(study: Study, pair: tuple[str, ...], options: dict[str, Any]) -> list[Contender]:
    """A contender for each of the pair that is tuned, or else one for both. The first shows the untuned one too."""
    listed, tuned = ([name for name in names if name in pair] for names in (study.defenses, study.tuned))
    found = []
    for index, name in enumerate(tuned or listed[-1:]):
        shown = tuple(other for other in listed if other == name or (other not in tuned and index == 0))
        space = _space(study, name, study.search.space if pair == METHODS else DEFENSES.find(name).space)
        trials = study.search.trials if tuned else int(pair in (METHODS, study.attacked))
        found.append(Contender(name, options, pair, shown, trials, space))
    return found


def full_options(study: Study) -> dict[str, dict[str, Any]]:
    """The options of each defense that has its own, with its defaults filled in."""
    options = {}
    for name in dict.fromkeys([*study.defenses, *study.options]):
        if name not in METHODS:
            try:
                given = study.guard if name in GUARDS else study.options.get(name, {})
                options[name] = DEFENSES.find(name)(**given).identity()
            except ValueError as error:
                reason = explain(error) if isinstance(error, ValidationError) else error
                raise MMACError(f"The study is invalid.\noptions.{name}: {reason}") from None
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
