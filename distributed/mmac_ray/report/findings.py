"""A study's results, read back from its folder."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mmac.core.aliases import moved_names
from mmac.core.errors import MMACError, suggestion
from mmac.core.registry import Registry
from mmac.core.schema import Config
from mmac.defenses import DEFAULT_FAMILY, DEFENSES, family_of
from mmac.guard.config import RepairConfig
from mmac.guard.record import RECORD, Record
from mmac_ray.report import adaptive
from mmac_ray.storage.folder import OUTCOME, PARTIAL, STUDY, WINNERS, read_versioned, stored_study
from mmac_ray.storage.results import read_outcome, read_rows
from mmac_ray.storage.store import EVIDENCE, Store

__getattr__ = moved_names(__name__)


class Findings:
    """The study, its rows, and its trials. Until a run has ended, they are those that it has so far."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.study = stored_study(folder)
        self.is_partial = (folder / PARTIAL / OUTCOME).exists()
        source = folder / PARTIAL if self.is_partial else folder
        if not (source / OUTCOME).exists():
            raise MMACError(f"{folder} has no results yet. `mmac status` shows how far its study has come.")
        self.outcome = read_outcome(source, self.study)
        self.searches: dict[str, dict[str, Any]] = self.outcome["searches"]
        self.titles: dict[str, str] = self.outcome["titles"]
        self.store = Store(folder / "store")
        self.rows = read_rows(source, self.study)
        self.rows["title"] = self.rows.defense.map(self.titles)
        # A failed attack gets a column of its own, so that it is marked and never averaged with one that took.
        self.rows["column"] = self.rows.attack.where(~self.rows.attack_failed, self.rows.attack + " (attack failed)")

    def reported(self, trial: str = "is_winner") -> pd.DataFrame:
        """The report split's rows on the study's attacks, with each tuned defense at its winner (or `is_default`)."""
        rows = self.rows[(self.rows.split == "report") & self.rows.cell.isna() & self.rows.in_grid]
        return rows[rows.trial.isna() | rows[trial]]

    def trial(self, which: str, search: str | None = None) -> dict[str, Any] | None:
        """The `winner` or the `default` of a search; of the first, unless one is named."""
        found = self.searches[search] if search else self.outcome
        return next((trial for trial in found["trials"] if trial["number"] == found[which]), None)

    def lacks_class(self, registry: Registry, what: str, name: str) -> bool:
        """Whether the study's attack or defense of this name is its script's own, and this process has not met it."""
        was_own = f"source of the {what} {name}" in read_versioned(self.folder / STUDY)["inputs"]
        return name not in registry.own and (was_own or name not in registry.built_in)

    def winner(self, defense: str) -> Config:
        """A defense's whole configuration: its search's winner, or its options if it has no search.

        It is a `RepairConfig` for the defenses that `mmac.repair` builds, and else an instance of the defense.
        """
        if defense not in (names := self.study.defenses):
            raise MMACError(f"The study has no defense '{defense}'. {suggestion(defense, names)}")
        family = family_of(defense)
        if self.lacks_class(DEFENSES, "defense", family.head):
            raise MMACError(f"The class of {defense} is not known here. Import the script that defines its study.")
        kind = DEFENSES.find(defense)
        options = self.outcome["options"].get(defense) or kind(**self.study.options_of(family)).identity()
        own = (name for name in (defense, *self.searches) if name in self.searches and name in family.members)
        if search := next(own, None):
            if (trial := self.trial("winner", search)) is None:
                raise MMACError(f"No trial of {search} is complete, so it has no winner. See `mmac status`.")
            options = options | trial["params"]
        if family.method is None:
            return kind.stored(options)
        return RepairConfig.stored(
            {name: value for name, value in options.items() if name in RepairConfig.model_fields}
            | {"method": family.method}
        )

    def last_round(self, search: str | None = None) -> list[dict[str, Any]]:
        """A search's trials that were scored on its final grid, and so can be compared."""
        trials = (self.searches[search] if search else self.outcome)["trials"]
        return [trial for trial in trials if trial["round"] == trials[-1]["round"]]

    def complete_trials(self, search: str) -> list[dict[str, Any]]:
        """Those of its last round that met every victim, and so have an objective."""
        return [trial for trial in self.last_round(search) if trial["status"] == "complete"]

    def examples(self, limit: int) -> list[tuple[str, Record, dict[str, np.ndarray]]]:
        """The winner's record and evidence on the first victim of each attack."""
        rows = self.rows[self.rows.victim.isin(self.outcome["guards"])].drop_duplicates("attack").head(limit)
        found = []
        for victim, column in zip(rows.victim, rows.column, strict=True):
            keys = self.outcome["guards"][victim]
            record = Record.stored(self.store.require("results", keys["repair"]).blobs[RECORD])
            arrays = np.load(io.BytesIO(self.store.require("results", keys["final"]).blobs[EVIDENCE]))
            found.append((column, record, dict(arrays)))
        return found

    @property
    def other_versions(self) -> dict[str, int]:
        """How many results each version of mmac computed, but for the version that last ran the study."""
        last = (self.outcome.get("origin") or {}).get("version")
        return {version: count for version, count in self.outcome["versions"].items() if version != last}

    def verdicts(self) -> list[str]:
        """The study's conclusions and caveats, a sentence each."""
        search, lines = self.study.search, [line for name in self.searches for line in self._best(name)]
        if self.is_partial:
            lines.insert(0, "This study has not ended. These are its results so far, and its winners may change.")
        if others := self.other_versions:
            lines.append(
                f"{sum(others.values())} of the {sum(self.outcome['versions'].values())} results were computed by "
                f"another version of mmac ({', '.join(others)}), whose defenses may differ. To compute them all "
                "with one, run the study into another --out."
            )
        if self.rows.attack_failed.any():
            covered = {search.asr_floor(attack) for attack in self.study.attacks} - {search.min_asr}
            also = "".join(f" ({floor:g}% with cover images)" for floor in covered)
            if search.max_twin_gap is not None:
                also += f", or its ACC over {search.max_twin_gap:g} points below that with no attack"
            lines.append(
                f"An attack failed where its undefended ASR on the search split was under {search.min_asr:g}%{also}. "
                "Those victims are left out of the objective, and a defense's figures on them mean nothing."
            )
        return lines + adaptive.verdicts(adaptive.curve(self.rows, self.study), self.study) + self._notes()

    def _best(self, name: str) -> list[str]:
        winner, default = self.trial("winner", name), self.trial("default", name)
        if not (winner and default) or (self.study.grid and len(self.searches[name]["trials"]) == 1):
            return []
        whose = f" of {self.titles[name]}" * (len(self.searches) > 1)
        settings = " ".join(f"{option}={value}" for option, value in winner["params"].items())
        scores = f"objective {winner['objective']:.1f} on the search split"
        if winner is default:
            scores = f"the default; {scores}"
        elif default["objective"] is not None:
            scores += f", against the default's {default['objective']:.1f}"
        lines = [f"Best configuration{whose}: trial {winner['number']} ({scores}): {settings}"]
        if family_of(name).method:
            lines.append(f"Its whole configuration, for `mmac repair --config`: {WINNERS}/{name}.json")
        if not winner["within_limit"]:
            lines.append(f"No trial{whose} kept every victim's ACC within {self.study.search.max_acc_drop:g} points.")
        searched = self.rows[self.rows.is_winner & (self.rows.split == "search") & (self.rows["search"] == name)]
        if searched.asr.isna().all() and searched.scan_score.isna().all():
            lines.append(f"No attack took among the searched victims, so trials{whose} were ranked by ACC alone.")
        return lines

    def _notes(self) -> list[str]:
        rows = self.reported()
        lines = [f"{title} was given the target class." for title in rows[rows.given_target].title.unique()]
        # A repair's note is a remark. A guard's or a detector's is a promise not kept, or why there are no figures.
        rows = pd.concat([rows, self.rows[self.rows.cell.notna()]]).dropna(subset="note")
        serious = rows.defense.isin(DEFAULT_FAMILY.members) | rows.fpr.notna() | rows.acc.isna()
        rows = rows[(serious & rows.cell.isna()) | rows.note.str.contains("clean images that were set aside")]
        for note, same in rows.groupby("note"):
            lines.append(f"{', '.join(same.title.unique())} on {', '.join(same.column.unique())}: {note}")
        return lines
