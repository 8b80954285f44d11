"""The manual's tables of options and columns, from the code that defines them."""

import json
from typing import Any

from mmac.attacks.spec import AttackSpec
from mmac.core.schema import Config
from mmac.data.spec import DatasetSpec
from mmac.guard.config import GUARD_ONLY, RepairConfig
from mmac.models.spec import ModelSpec
from mmac.training.config import TrainConfig
from mmac_ray.report.table import Table
from mmac_ray.storage.results import MEANINGS
from mmac_ray.study.schema import Resources, Splits
from mmac_ray.study.search import Search

SECTIONS: dict[str, type[Config]] = {
    "dataset": DatasetSpec,
    "model": ModelSpec,
    "train": TrainConfig,
    "attacks": AttackSpec,
    "splits": Splits,
    "search": Search,
    "resources": Resources,
}


def _shown(value: Any) -> str:
    if isinstance(value, dict) and value:
        return ", ".join(value)
    if isinstance(value, float | bool):
        return f"{value:.3g}" if isinstance(value, float) else json.dumps(value)
    return str(value) if isinstance(value, str | int) else "–"


def options(*sections: str) -> Table:
    """The keys of some sections of a study."""
    body = [
        [f"{section}.{name}", _shown(field.default), field.description or ""]
        for section in sections
        for name, field in SECTIONS[section].model_fields.items()
    ]
    return Table("", ["Key", "Default", "Meaning"], body, 3)


def repair_options(which: str) -> Table:
    """The fields of `RepairConfig` that only the `guard` reads, or those of `mmdf` under its three recipes."""
    names = [name for name in RepairConfig.model_fields if (name in GUARD_ONLY) == (which == "guard")]
    recipes = {"mmdf()": RepairConfig.mmdf(), "thorough()": RepairConfig.thorough()}
    recipes = {"Default": RepairConfig()} if which == "guard" else recipes | {"published()": RepairConfig.published()}
    body = [
        [name, *(_shown(getattr(each, name)) for each in recipes.values()), field.description or ""]
        for name, field in ((name, RepairConfig.model_fields[name]) for name in names)
    ]
    return Table("", ["Field", *recipes, "Meaning"], body, len(recipes) + 2)


def columns(file: str) -> Table:
    """The columns of results.parquet."""
    return Table("", [f"Columns of {file}", "Meaning"], [[k.replace(" ", ", "), v] for k, v in MEANINGS.items()], 2)
