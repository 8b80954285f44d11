"""The command line of a sweep script."""

import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import typer
from typer import Option

from mmac.cli.errors import friendly
from mmac.core.errors import MMACError
from mmac.core.schema import canonical
from mmac_ray.cli.launch import launch
from mmac_ray.cli.options import Address, Data, DryRun, NewSearch, Out, Settings, given_keys
from mmac_ray.study.files import resolve
from mmac_ray.study.schema import Study


def main(studies: Study | Mapping[str, Study | Sequence[Study]]) -> None:
    """Give a script the options of `mmac sweep`, run its study, and exit.

    A mapping offers its keys through `--scale`; the first is the default. Several studies at one scale run
    in turn, each in a folder of its own; `--only` picks among them, and `--data` is the folder that holds their
    data sets.
    """
    scales = {"default": studies} if isinstance(studies, Study) else studies
    several = not all(isinstance(each, Study) for each in scales.values())
    script = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

    @script.command(help=sys.modules["__main__"].__doc__)
    def command(
        scale: str = Option(next(iter(scales)), help=f"One of: {', '.join(scales)}.", hidden=len(scales) == 1),
        only: str = Option("", metavar="WORD", help="Run the studies whose names contain this.", hidden=not several),
        out: Out = None,
        data: Data = None,
        settings: Settings = None,
        address: Address = None,
        dry_run: DryRun = False,
        new_search: NewSearch = False,
    ) -> None:
        with friendly():
            try:
                scale = canonical(scale, scales, "scale")
            except ValueError as error:
                raise MMACError(str(error)) from None
            if len(scales) > 1:
                print(f"Scale:    {scale} (--scale {' | '.join(scales)})")
            chosen = scales[scale]
            names = [each.name for each in ([chosen] if isinstance(chosen, Study) else chosen)]
            if not any(only.lower() in name.lower() for name in names):
                raise MMACError(f"No study's name contains '{only}'. Give --only a part of: {', '.join(names)}.")
            if isinstance(chosen, Study):
                study = resolve(given_keys(chosen), settings or [], data)
                launch([(study, out or Path("runs", study.name))], address, dry_run, new_search)
            else:
                chosen = [each for each in chosen if only.lower() in each.name.lower()]
                each = [resolve(given_keys(s), settings or [], data and _within(data, s.dataset.name)) for s in chosen]
                launch([(study, (out or Path("runs")) / study.name) for study in each], address, dry_run, new_search)

    script()


def _within(folder: Path, dataset: str) -> Path:
    """The first entry whose name starts with the data set's. A closing number must be whole: cifar100 is no cifar10."""
    start = re.compile("[-_]*".join(dataset.replace("_", "")) + r"(?!(?<=\d)\d)", re.IGNORECASE)
    found = sorted(path for path in folder.glob("*") if start.match(path.name))
    return found[0] if found else folder / dataset
