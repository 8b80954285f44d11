"""The cells of a study's grids, for one family of defenses."""

import itertools
from dataclasses import dataclass
from typing import Any

from mmac.core.schema import canonical, content_id, same_name
from mmac.defenses import DEFENSES, Family
from mmac_ray.study.grid import CLEAN
from mmac_ray.study.schema import Study


@dataclass(frozen=True)
class Cell:
    """One configuration, which runs on every victim and is graded on the report split.

    Attributes:
        options: All of them, as `Config.identity` gives them.
        values: Those that any of the study's grids varies for this defense, by name.
    """

    options: dict[str, Any]
    values: dict[str, Any]

    @property
    def id(self) -> str:
        """A hash of its options, which stays the same when a grid gains values or axes."""
        return content_id(self.options)[:10]


@dataclass(frozen=True)
class Grid:
    """The part of a grid that affects one family: each axis by its option's name, and a cell for each combination."""

    axes: dict[str, list[Any]]
    cells: list[Cell]


def option_of(study: Study, family: Family, path: str) -> str | None:
    """The option that an axis sets for a family, as `--set` would; None if it makes no difference there."""
    root, *_, name = path.split(".")
    kind, own = DEFENSES.find(family.head), study.options.get(family.head, {})
    if root == "options":
        if path.split(".")[1] != family.head:
            return None
        name = canonical(name, [*kind.model_fields, *["recipe"] * hasattr(kind, "published")], "key")
    elif root == "splits":
        if kind(**study.options_of(family)).clean_per_class is not None:
            return None
    elif family.method is None or any(same_name(key, name) or same_name(key, "recipe") for key in own):
        return None
    return None if name in family.unused or (family.method and name == "method") else name


def grids_of(study: Study, family: Family) -> list[Grid]:
    """The study's grids that affect a family. Raises ValueError for a value that the defense refuses."""
    found = []
    for grid in study.grid:
        named = [(name, values) for path, values in grid.items() if (name := option_of(study, family, path))]
        if len(dict(named)) < len(named):
            raise ValueError(f"two axes set the same option of {family.head}. Remove one.")
        found += [dict(named)] if named else []
    varied = list(dict.fromkeys(name for axes in found for name in axes))
    grids = []
    for axes in found:
        points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
        cells = list({cell.id: cell for cell in (_cell(study, family, point, varied) for point in points)}.values())
        grids.append(Grid({name: _distinct([cell.values[name] for cell in cells]) for name in axes}, cells))
    return grids


def _cell(study: Study, family: Family, point: dict[str, Any], varied: list[str]) -> Cell:
    given, kind = study.options_of(family), DEFENSES.find(family.head)
    kept = (CLEAN, "method") if "recipe" in point else None  # a recipe sets all the others
    given = {
        key: value
        for key, value in given.items()
        if not any(same_name(key, name) for name in point) and (kept is None or any(same_name(key, k) for k in kept))
    }
    defense = kind(**given | point)
    values = defense.model_dump(mode="json") | {"recipe": point.get("recipe")}
    values[CLEAN] = defense.clean_per_class or study.splits.clean_per_class
    if defense.clean_per_class == study.splits.clean_per_class and kind(**given).clean_per_class is None:
        defense = defense.but(clean_per_class=None)  # the same job as the study's own configuration
    return Cell(defense.identity(), {name: values[name] for name in varied})


def _distinct(values: list[Any]) -> list[Any]:
    return list({repr(value): value for value in values}.values())
