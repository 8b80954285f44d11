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


def given_keys(study: "Study") -> dict[str, Any]:
    """A study as the file that would give it, for `--set` to change."""
    return study.model_dump(mode="json", exclude_unset=True)
