"""The options that `mmac sweep` and the scripts share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from mmac_ray.study.schema import Study

Out = Annotated[Path | None, Option(help="The study's folder; runs/NAME by default. An existing study resumes.")]


Data = Annotated[Path | None, Option(help="Where the data set is.")]


Settings = Annotated[list[str] | None, Option("--set", metavar="KEY.PATH=VALUE", help="Change a key; repeatable.")]


Address = Annotated[str | None, Option(help="A Ray cluster: HOST:PORT or auto. Else RAY_ADDRESS, else embedded.")]


DryRun = Annotated[bool, Option("--dry-run", help="Check the study and its data, print the plan, and stop.")]


NewSearch = Annotated[
    bool, Option("--new-search", help="In a folder whose study has changed, search again on all of its victims.")
]


def given_keys(study: "Study") -> dict[str, Any]:
    """A study as the file that would give it, for `--set` to change. A user's searcher and function stay objects."""
    keys, search = study.model_dump(mode="json", exclude_unset=True), study.search
    if search.trials == 1 and not search.model_fields_set:  # a grid's, which has no search
        del keys["search"]
    for name in search.model_fields_set & {"aggregate", "searcher"}:
        keys.setdefault("search", {})[name] = getattr(search, name)
    return keys
