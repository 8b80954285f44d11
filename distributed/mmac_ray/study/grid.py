"""Grids over defenses' options, as study files write them. Every combination of a grid's axes is a cell."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BeforeValidator, ValidationInfo

from mmac.core.schema import canonical
from mmac.defenses import DEFENSES, family_of
from mmac.guard.config import RepairConfig
from mmac_ray.study.fields import listed

MAX_CELLS = 10_000
CLEAN = "clean_per_class"
EXAMPLE = "as in repair.pi, options.nad.lr or splits.clean_per_class"


def _grids(given: Any, info: ValidationInfo) -> list[dict[str, list[Any]]]:
    grids = []
    for grid in listed(given or []):
        if not isinstance(grid, dict):
            raise ValueError("write it as paths with lists of values, as in {repair.pi: [0.9, 0.99]}.")
        axes: dict[str, list[Any]] = {}
        for parts, values in _flat(grid, []):
            if (path := _path(parts, info)) in axes:
                raise ValueError(f"{path} is given twice. Remove one.")
            if not values:
                raise ValueError(f"{path} has an empty list, which leaves nothing to run. Give it a value.")
            axes[path] = values
        grids += [axes] if axes else []
    if (cells := sum(math.prod(map(len, axes.values())) for axes in grids)) > MAX_CELLS:
        raise ValueError(f"it has {cells:,} cells; the limit is {MAX_CELLS:,}. Use fewer values, or a search.")
    return grids


def _flat(node: dict[Any, Any], above: list[str]) -> Iterator[tuple[list[str], list[Any]]]:
    """Each axis, whether its path is dotted or nested. `tune.grid_search` gives a mapping with that one key."""
    for key, value in node.items():
        parts = [*above, *str(key).split(".")]
        if isinstance(value, dict) and list(value) != ["grid_search"]:
            yield from _flat(value, parts)
        else:
            yield parts, listed(value["grid_search"] if isinstance(value, dict) else value)


def _path(parts: list[str], info: ValidationInfo) -> str:
    """Respell an axis. An option of one defense is checked later, against that defense's class."""
    try:
        root = canonical(parts[0], ("repair", "options", "baselines", "splits"), "key")
    except ValueError:
        root = ""
    if root == "repair" and len(parts) == 2:
        return f"repair.{canonical(parts[1], [*RepairConfig.model_fields, 'recipe'], 'key')}"
    if root in ("options", "baselines") and len(parts) == 3:
        return f"options.{family_of(DEFENSES.name(parts[1], info)).head}.{parts[2]}"
    if root == "splits" and len(parts) == 2:
        if canonical(parts[1], (CLEAN, "search_share", "report_per_class"), "key") != CLEAN:
            raise ValueError(f"all cells share one report split, so of the splits only {CLEAN} can be an axis.")
        return f"splits.{CLEAN}"
    raise ValueError(
        f"{'.'.join(parts)} is no axis. Write a path and a list of values, {EXAMPLE}. "
        "Attacks, models and seeds take lists under their own keys."
    )


# One mapping of paths to values, or a list of them, whose cells add up.
Grids = Annotated[list[dict[str, list[Any]]], BeforeValidator(_grids)]
