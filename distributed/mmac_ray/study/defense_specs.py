"""A study's defenses as it runs them: which share a job, with what options, and which have a search or a grid."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError

from mmac.core.errors import MMACError
from mmac.core.schema import explain
from mmac.defenses import DEFAULT_FAMILY, DEFENSES, FAMILIES, Family, family_of
from mmac.defenses.base import Defense, InputDetector, ModelScan, Space
from mmac_ray.study.cells import Cell, Grid, grids_of, option_of
from mmac_ray.study.grid import CLEAN
from mmac_ray.study.schema import Study
from mmac_ray.study.space import checked


@dataclass(frozen=True)
class DefenseSpec:
    """One defense with its options, its search and its grids, and any others that are graded on the same fit.

    Attributes:
        name: The defense whose figures rank the trials.
        options: Their `identity`, which only `stored` reads back.
        graded: The defenses that each of its jobs grades.
        shown: Those of them that get rows.
        trials: With none, it runs once, on the report split.
        grid_shown: The defenses that get rows for the cells.
    """

    name: str
    options: dict[str, Any]
    graded: tuple[str, ...]
    shown: tuple[str, ...]
    trials: int = 0
    space: Space = field(default_factory=dict)
    grids: Sequence[Grid] = ()
    grid_shown: tuple[str, ...] = ()

    @property
    def family(self) -> Family:
        """The defenses that share its fit."""
        return family_of(self.name)

    @property
    def cells(self) -> list[Cell]:
        """Those of all its grids, once each."""
        return list({cell.id: cell for grid in self.grids for cell in grid.cells}.values())

    def defense(self, params: dict[str, Any]) -> Defense:
        """The defense itself, with a trial's values."""
        return DEFENSES.find(self.name).stored(self.options | params)

    def configured(self, params: dict[str, Any]) -> dict[str, Any]:
        """All its options in a trial."""
        return self.defense(params).identity()


def defense_specs(study: Study) -> list[DefenseSpec]:
    """Check each defense's options, space and cells. The family that an attacker would answer comes first."""
    options = full_options(study)
    families = list(dict.fromkeys(map(family_of, study.defenses)))
    families.sort(key=lambda family: (family != study.attacked_family, family not in FAMILIES))
    with _invalid("grid"):
        for path in (path for grid in study.grid for path in grid):
            if not any(option_of(study, family, path) for family in families):
                raise ValueError(
                    f"{path} affects none of the study's defenses, since they lack that option or set it themselves. "
                    "Add a defense that uses it, or write the axis as options.DEFENSE.OPTION."
                )
        grids = {family: grids_of(study, family) for family in families}
    return [spec for family in families for spec in _specs(study, family, options[family.head], grids[family])]


def _specs(study: Study, family: Family, options: dict[str, Any], grids: list[Grid]) -> Iterator[DefenseSpec]:
    """One for each member that is tuned, or else one for them all. The first also shows the others, and the grids."""
    listed, tuned = ([name for name in names if name in family.members] for names in (study.defenses, study.tuned))
    untuned_trials = int(family in (DEFAULT_FAMILY, study.attacked_family))  # so that an attacker has a winner
    for index, name in enumerate(tuned or listed[-1:]):
        shown = tuple(other for other in listed if other == name or (other not in tuned and index == 0))
        trials = study.search.trials if tuned else untuned_trials
        space = _space(study, name, options) if trials else {}
        yield DefenseSpec(name, options, family.members, shown, trials, space, grids * (index == 0), tuple(listed))


def full_options(study: Study) -> dict[str, dict[str, Any]]:
    """The options of each of the study's families, with their defaults filled in, by the family's head."""
    options = {}
    for family in dict.fromkeys(map(family_of, [*study.defenses, *study.options])):
        with _invalid(f"options.{family.head}"):
            options[family.head] = DEFENSES.find(family.head)(**study.options_of(family)).identity()
    return {head: options[head] for head in (family_of(name).head for name in study.defenses)}


def largest_clean_set(study: Study, specs: Sequence[DefenseSpec]) -> int:
    """The most clean images a class that any defense or cell asks for."""
    configurations = [each.options for spec in specs for each in (spec, *spec.cells)]  # type: ignore[attr-defined]
    return max([study.splits.clean_per_class, *(options.get(CLEAN) or 0 for options in configurations)])


def title(name: str) -> str:
    """What tables call a defense."""
    kind = DEFENSES.find(name)
    return vars(kind).get("title") or kind.__name__


def _space(study: Study, name: str, options: dict[str, Any]) -> Space:
    defense = (kind := DEFENSES.find(name)).stored(options)
    if name in study.tuned:
        has = ("fpr", "tpr") if issubclass(kind, ModelScan) else ("acc", "asr", "pacc")
        with _invalid("search.goals"):
            for goal in () if issubclass(kind, InputDetector) else set(study.search.goals) - set(has):
                raise ValueError(f"{name} has no {goal}. Choose among {', '.join(has)}, or leave it untuned.")
    with _invalid(f"search.spaces.{name}"):
        default = study.search.space if name in DEFAULT_FAMILY.members else defense.default_space()
        space = checked(study.search.spaces.get(name, default), kind)
        for option in (
            option for option in space if option in (*family_of(name).unused, *defense.unread_options(space))
        ):
            raise ValueError(f"{option} does nothing for {name}, so it can't be searched. Take it out of the space.")
        if not space and study.search.trials > 1:
            raise ValueError("there is nothing to search. Give a space here, or as the class's `space`.")
    return space


@contextmanager
def _invalid(key: str) -> Iterator[None]:
    """Turn a ValueError into the study's own error, which names the key."""
    try:
        yield
    except MMACError:
        raise
    except ValueError as error:
        reason = explain(error) if isinstance(error, ValidationError) else error
        raise MMACError(f"The study is invalid.\n{key}: {reason}") from None
