"""`mmac_ray.open`, and the results that it and `mmac_ray.run` return."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mmac.core.errors import MMACError, some
from mmac.core.schema import canonical
from mmac_ray.report import pareto
from mmac_ray.report.comparison import study_names
from mmac_ray.report.findings import Findings

if TYPE_CHECKING:
    from mmac_ray.api.victims import StudyVictim


class Results:
    """The results of one study or of several, read from their folders. A running study gives those so far."""

    def __init__(self, folders: Sequence[Path]) -> None:
        if not folders:
            raise MMACError("No folder was given. Pass a study's, such as runs/digits.")
        self.folders = list(dict.fromkeys(folders))
        self._studies = [Findings(folder) for folder in self.folders]

    def __repr__(self) -> str:
        return f"<Results of {', '.join(map(str, self.folders))}: {len(self.dataframe):,} rows>"

    @cached_property
    def dataframe(self) -> pd.DataFrame:
        """The rows of results.parquet, with a column `study` that names each row's folder."""
        frames = (
            each.rows.drop(columns=["title", "column"]).assign(study=name)
            for name, each in zip(study_names(self._studies), self._studies, strict=True)
        )
        return pd.concat(frames, ignore_index=True)

    @property
    def failures(self) -> list[str]:
        """A line for each piece of work that failed."""
        return [line for each in self._studies for line in each.outcome["failures"]]

    def winner(self, defense: str) -> Any:
        """A defense's whole configuration: its search's winner, or the study's options for it if it had no search.

        For the defenses that `mmac.repair` builds it is a `RepairConfig`, and for any other an instance of its class.
        """
        findings, name = self._study_of(defense)
        return findings.winner(name)

    def pareto_front(self, defense: str) -> pd.DataFrame:
        """The front of a search with several goals: a row for each trial, with its goals and its options."""
        findings, name = self._study_of(defense)
        if name not in findings.searches or len(findings.study.search.goals) < 2:
            raise MMACError(f"{name} had no search with several goals. Set search.goals, as in [asr, acc].")
        return pd.DataFrame(
            {"trial": trial["number"], **trial["goals"], **{f"config/{k}": v for k, v in trial["params"].items()}}
            for trial in pareto.front(findings, name)
        )

    def victim(self, id: str) -> StudyVictim:
        """A victim, by its value in the column `victim`. It needs the study's data, and any files that it named."""
        from mmac_ray.api.victims import load_victim

        for each in self._studies:
            if (each.rows.victim == id).any():
                return load_victim(each, id)
        raise MMACError(
            f"There is no victim {id!r}. Give one of the column `victim`: {some(list(self.dataframe.victim.unique()))}."
        )

    def _study_of(self, defense: str) -> tuple[Findings, str]:
        try:
            name = canonical(defense, {name for each in self._studies for name in each.study.defenses}, "defense")
        except ValueError as error:
            raise MMACError(str(error)) from None
        found, *others = (each for each in self._studies if name in each.study.defenses)
        if others:
            raise MMACError(f"Several of these studies have {name}. Open the folder of the one that you mean.")
        return found, name


def open(*folders: str | PathLike[str] | Iterable[str | PathLike[str]]) -> Results:
    """Read the results of a study's folder, or of several, given one by one or as a list. It starts no Ray."""
    groups = ([each] if isinstance(each, str | PathLike) else each for each in folders)
    return Results([Path(folder).expanduser() for group in groups for folder in group])
