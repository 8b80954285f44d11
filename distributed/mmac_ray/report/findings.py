"""A finished study, read back from its folder."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mmac.core.aliases import moved_names
from mmac.defenses import METHODS
from mmac.guard.record import RECORD, Record
from mmac_ray.storage.folder import STUDY, read_versioned
from mmac_ray.storage.results import read_outcome, read_rows
from mmac_ray.storage.store import EVIDENCE, Store
from mmac_ray.study.schema import Attacker, Study

__getattr__ = moved_names(__name__)


class Findings:
    """The study, its rows, and its trials."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.study = Study.stored(read_versioned(folder / STUDY)["study"])
        self.outcome = read_outcome(folder, self.study)
        self.searches: dict[str, dict[str, Any]] = self.outcome["searches"]
        self.titles: dict[str, str] = self.outcome["titles"]
        self.store = Store(folder / "store")
        self.rows = read_rows(folder, self.study)
        self.rows["title"] = self.rows.defense.map(self.titles)
        # A failed attack gets a column of its own, so that it is marked and never averaged with one that took.
        self.rows["column"] = self.rows.attack.where(~self.rows.attack_failed, self.rows.attack + " (attack failed)")

    def reported(self, trial: str = "is_winner") -> pd.DataFrame:
        """The report split's rows, with each tuned defense at its winner (or at `is_default`)."""
        rows = self.rows[self.rows.split == "report"]
        return rows[rows.trial.isna() | rows[trial]]

    def trial(self, which: str, search: str | None = None) -> dict[str, Any] | None:
        """The `winner` or the `default` of a search; of the first, unless one is named."""
        found = self.searches[search] if search else self.outcome
        return None if found[which] is None else found["trials"][found[which]]

    def last_round(self, search: str | None = None) -> list[dict[str, Any]]:
        """A search's trials that were scored on its final grid, and so can be compared."""
        trials = (self.searches[search] if search else self.outcome)["trials"]
        return [trial for trial in trials if trial["round"] == trials[-1]["round"]]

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

    def verdicts(self) -> list[str]:
        """The study's conclusions and caveats, a sentence each."""
        search, lines = self.study.search, [line for name in self.searches for line in self._best(name)]
        if self.rows.attack_failed.any():
            covered = {search.asr_floor(attack) for attack in self.study.attacks} - {search.min_asr}
            also = "".join(f" ({floor:g}% with cover images)" for floor in covered)
            if search.max_twin_gap is not None:
                also += f", or its ACC over {search.max_twin_gap:g} points below that with no attack"
            lines.append(
                f"An attack failed where its undefended ASR on the search split was under {search.min_asr:g}%{also}. "
                "Those victims are left out of the objective, and a defense's figures on them mean nothing."
            )
        return lines + self._worst_beta() + self._notes()

    def _best(self, name: str) -> list[str]:
        winner, default = self.trial("winner", name), self.trial("default", name)
        if not (winner and default):
            return []
        whose = f" of {self.titles[name]}" * (len(self.searches) > 1)
        settings = " ".join(f"{option}={value}" for option, value in winner["params"].items())
        scores = f"objective {winner['objective']:.1f} on the search split"
        if winner is default:
            scores = f"the default; {scores}"
        elif default["objective"] is not None:
            scores += f", against the default's {default['objective']:.1f}"
        lines = [f"Best configuration{whose}: trial {winner['number']} ({scores}): {settings}"]
        if not winner["within_limit"]:
            lines.append(f"No trial{whose} kept every victim's ACC within {self.study.search.max_acc_drop:g} points.")
        searched = self.rows[self.rows.is_winner & (self.rows.split == "search") & (self.rows["search"] == name)]
        if searched.asr.isna().all() and searched.scan_score.isna().all():
            lines.append(f"No attack took among the searched victims, so trials{whose} were ranked by ACC alone.")
        return lines

    def _worst_beta(self) -> list[str]:
        rows = self.reported()
        rows = rows[rows.beta.notna() & ~rows.attack_failed]
        methods = [name for name in reversed(self.study.attacked) if name in set(rows.defense)]
        if not methods:
            return []
        asrs = rows.pivot_table("asr", "beta", "defense")[methods]
        acc = rows[rows.defense == "none"].groupby("beta").acc.mean()
        floor = self.study.attacker.min_acc if self.study.attacker else 0
        asrs = asrs[acc[asrs.index] >= floor]
        if asrs.empty:
            return [f"No β kept the undefended ACC at {floor:g}%."]
        worst, asr = asrs.apply(lambda row: Attacker.strength(*row), axis=1).idxmax(), asrs[methods[0]]
        return [
            f"Worst β found: {worst:g}, with ASR {asr[worst]:.1f}% under {self.titles[methods[0]]} and an "
            f"undefended ACC of {acc[worst]:.1f}% (floor {floor:g}%)."
        ]

    def _notes(self) -> list[str]:
        rows = self.reported()
        lines = [f"{title} was given the target class." for title in rows[rows.given_target].title.unique()]
        # A repair's note is a remark. A guard's or a detector's is a promise not kept, or why there are no figures.
        rows = rows[rows.defense.isin(METHODS) | rows.fpr.notna() | rows.acc.isna()].dropna(subset="note")
        for note, same in rows.groupby("note"):
            lines.append(f"{', '.join(same.title.unique())} on {', '.join(same.column.unique())}: {note}")
        return lines
