"""Going on with a stored study: what it keeps from before, and which changes it can take."""

from collections.abc import Callable
from typing import Any

from mmac.core.schema import content_id, flatten
from mmac.defenses import family_of
from mmac.guard.config import WatchOptions
from mmac_ray.study.defense_specs import defense_specs, largest_clean_set
from mmac_ray.study.history import Victims
from mmac_ray.study.schema import Study

FREE = ("resources.", "dataset.path", "search.parallel", "search.time_budget", "history.")  # to change at any time
GROWING = ("model", "attacks", "seeds", "defenses")
# Of `search`: these say which victims count, and so they are in the rows that no search made.
FIXED = ("search.min_asr", "search.max_twin_gap")


def resumed(asked: Study, stored: Study, new_search: bool = False) -> Study:
    """The study to run in a folder that holds `stored`. No option that `asked` gives is changed.

    Options of `repair` and of the choice of searches that it leaves out keep their stored values, which may be an
    earlier release's defaults. The searches keep their victims, and so their winners, unless `new_search` is set.
    """
    left_out = set(type(asked.repair).model_fields) - asked.repair.model_fields_set
    left_out |= {
        name for name in WatchOptions._fields if getattr(asked.repair, name) is None
    }  # a recipe names them all
    repair = asked.repair.model_copy(update={name: getattr(stored.repair, name) for name in left_out})
    study = asked.model_copy(update={"repair": repair, "history": stored.history})
    if not new_search:
        study = _with_stored_searches(study, stored)
    history: dict[str, Any] = {}
    if _ids(study.axes) != _ids(stored.axes):
        history = {"earlier": [*stored.history.earlier, stored.axes], "searched": stored.searched}
    if new_search and (_ids(study.axes) != _ids(stored.searched) or _search_changes(stored, study)):
        history |= {"searched": None, "generation": stored.history.generation + 1}
    if not _removed(stored, study):  # or else the stored study may name a class that is no longer known
        reserve = stored.history.clean_reserve or largest_clean_set(stored, defense_specs(stored))
        if largest_clean_set(study, defense_specs(study)) != reserve:
            history["clean_reserve"] = reserve
    return study.model_copy(update={"history": stored.history.model_copy(update=history)})


def _with_stored_searches(study: Study, stored: Study) -> Study:
    search, given = study.search, study.search.model_fields_set
    kept: dict[str, Any] = {} if "trials" in given else {"trials": stored.search.trials}
    if "tune" not in given:
        kept["tune"] = stored.search.tune
        if stored.search.tune is None and not set(stored.tuned) <= set(study.tuned):
            kept["tune"] = stored.tuned  # a new defense would have taken the default search over
    if "spaces" not in given:
        kept["spaces"] = stored.search.spaces
    return study.model_copy(update={"search": search.model_copy(update=kept)})


def kept_options(asked: Study, study: Study) -> list[str]:
    """The options that `resumed` filled in, as KEY=VALUE."""
    before, after = (each.model_dump(mode="json", include={"repair", "search"}) for each in (asked, study))
    return [
        f"{part}.{name}" + ("" if isinstance(value, dict) else f"={value}")
        for part, options in after.items()
        for name, value in options.items()
        if value != before[part][name]
    ]


def conflicts(stored: Study, study: Study) -> list[str]:
    """A line for each change that would drop or alter rows of the stored study."""
    if removed := _removed(stored, study):
        return removed
    found = _changes(stored, study, lambda key: not key.startswith(("search.", "attacker")) or key.startswith(FIXED))
    if study.history.generation == stored.history.generation:
        found += _search_changes(stored, study)
    if found:
        return found
    cells = {(spec.family.head, cell.id) for spec in defense_specs(study) for cell in spec.cells}
    return [
        f"grid: lacks the cell {cell.values} of {spec.family.head}"
        for spec in defense_specs(stored)
        for cell in spec.cells
        if (spec.family.head, cell.id) not in cells
    ]


def _removed(stored: Study, study: Study) -> list[str]:
    found = []
    for key in GROWING:
        now = set(map(content_id, getattr(study, key)))
        for entry in (entry for entry in getattr(stored, key) if content_id(entry) not in now):
            shown = entry if isinstance(entry, int | str) else entry.model_dump(mode="json", exclude_defaults=True)
            found.append(f"{key}: lacks {shown}")
    return found


def _search_changes(stored: Study, study: Study) -> list[str]:
    new = tuple(f"search.spaces.{name}." for name in study.tuned if name not in stored.tuned)
    allowed = ("search.tune", *new, *["search.trials"] * (study.search.trials > stored.search.trials))
    found = _changes(stored, study, lambda key: key.startswith(("search.", "attacker")) and not key.startswith(allowed))
    dropped = [name for name in stored.tuned if name not in study.tuned]
    return found + [f"search.tune: lacks {name}" for name in dropped]


def _changes(stored: Study, study: Study, wanted: Callable[[str], bool]) -> list[str]:
    """The differing keys for which `wanted(key)` holds, but for those that may grow or change freely."""
    before, now = (flatten(each.model_dump(mode="json", exclude={*GROWING, "grid"})) for each in (stored, study))
    heads = {family_of(name).head for name in stored.defenses}
    return [
        f"{key}: was {before.get(key, 'absent')}, is {now.get(key, 'absent')}"
        for key in before | now
        if before.get(key) != now.get(key) and wanted(key) and not key.startswith(FREE)
        if not key.startswith("options.") or key.split(".")[1] in heads
    ]


def _ids(victims: Victims) -> str:
    return content_id(victims.model, victims.attacks, victims.seeds)
