"""A finished study, read back from its folder."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mmac.errors import MMACError, first_line
from mmac.record import RECORD, Record
from mmac_ray.folder import OUTCOME, RESULTS, STUDY, read_versioned
from mmac_ray.store import EVIDENCE, Store
from mmac_ray.study import Attacker, Study

DEFENSE_NAMES = {
    "none": "Undefended",
    "mmac": "MMAC",
    "mmdf": "MMDF",
    "mmbm": "MMBM",
    "neural_cleanse": "Neural Cleanse",
    "nad": "NAD",
    "fine_pruning": "Fine-Pruning",
    "ibau": "I-BAU",
}


class Findings:
    """The study, its rows, and its trials."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.study = Study(**read_versioned(folder / STUDY)["study"])
        self.outcome = read_versioned(folder / OUTCOME)
        self.store = Store(folder / "store")
        try:
            self.rows = pd.read_parquet(folder / RESULTS)
        except (OSError, ValueError) as error:
            raise MMACError(f"{folder / RESULTS} can't be read ({first_line(error)}). Run the sweep again.") from None
        # A failed attack gets a column of its own, so that it is marked and never averaged with one that took.
        self.rows["column"] = self.rows.attack.where(~self.rows.attack_failed, self.rows.attack + " (attack failed)")

    def reported(self, trial: str = "is_winner") -> pd.DataFrame:
        """The report split's rows, with MMAC and MMDF at the winner (or at `is_default`)."""
        rows = self.rows[self.rows.split == "report"]
        return rows[rows.trial.isna() | rows[trial]]

    def trial(self, which: str) -> dict[str, Any] | None:
        """The `winner` or the `default`."""
        number = self.outcome[which]
        return None if number is None else self.outcome["trials"][number]

    def last_round(self) -> list[dict[str, Any]]:
        """The trials that were scored on the final grid, and so can be compared."""
        trials = self.outcome["trials"]
        return [trial for trial in trials if trial["round"] == trials[-1]["round"]]

    def examples(self, limit: int) -> list[tuple[str, Record, dict[str, np.ndarray]]]:
        """The winner's record and evidence on the first victim of each attack."""
        rows = self.rows[self.rows.victim.isin(self.outcome["guards"])].drop_duplicates("attack").head(limit)
        found = []
        for victim, column in zip(rows.victim, rows.column, strict=True):
            keys = self.outcome["guards"][victim]
            record = Record.model_validate_json(self.store.require("results", keys["repair"]).blobs[RECORD])
            arrays = np.load(io.BytesIO(self.store.require("results", keys["final"]).blobs[EVIDENCE]))
            found.append((column, record, dict(arrays)))
        return found

    def verdicts(self) -> list[str]:
        """The study's conclusions and caveats, a sentence each."""
        search, lines = self.study.search, []
        winner, default = self.trial("winner"), self.trial("default")
        if winner and default:
            settings = " ".join(f"{name}={value}" for name, value in winner["params"].items())
            scores = f"objective {winner['objective']:.1f} on the search split"
            if winner is default:
                scores = f"the default; {scores}"
            elif default["objective"] is not None:
                scores += f", against the default's {default['objective']:.1f}"
            lines.append(f"Best configuration: trial {winner['number']} ({scores}): {settings}")
            if not winner["within_limit"]:
                lines.append(f"No trial kept every victim's ACC within {search.max_acc_drop:g} points.")
            searched = self.rows[self.rows.is_winner & (self.rows.split == "search")]
            if not searched.asr.notna().any():
                lines.append("No attack took among the searched victims, so trials were ranked by ACC alone.")
        if self.rows.attack_failed.any():
            lines.append(
                f"An attack failed where its undefended ASR on the search split was under {search.min_asr:g}%. "
                "Those victims are left out of the objective, and a defense's figures on them mean nothing."
            )
        return lines + self._worst_beta() + self._notes()

    def _worst_beta(self) -> list[str]:
        rows = self.reported()
        rows = rows[rows.beta.notna() & ~rows.attack_failed]
        defense = "mmdf" if "mmdf" in self.study.defenses else "mmac"
        asr = rows[rows.defense == defense].groupby("beta").asr.mean()
        if asr.empty:
            return []
        acc = rows[rows.defense == "none"].groupby("beta").acc.mean()
        floor = self.study.attacker.min_acc if self.study.attacker else 0
        asr = asr[acc[asr.index] >= floor]
        if asr.empty:
            return [f"No β kept the undefended ACC at {floor:g}%."]
        bounded = rows[rows.defense == "mmac"].groupby("beta").asr.mean().reindex(asr.index, fill_value=0)
        worst = asr.combine(bounded, Attacker.strength).idxmax()
        return [
            f"Worst β found: {worst:g}, with ASR {asr[worst]:.1f}% under {DEFENSE_NAMES[defense]} and an "
            f"undefended ACC of {acc[worst]:.1f}% (floor {floor:g}%)."
        ]

    def _notes(self) -> list[str]:
        rows = self.reported().dropna(subset="note")
        told = rows[rows.note.str.contains("given the target")].defense.unique()
        lines = [f"{DEFENSE_NAMES.get(name, name)} was given the target class, as in the paper." for name in told]
        caveats = rows[rows.trial.notna()].groupby("note").column.unique()
        return lines + [f"{', '.join(columns)}: {note}" for note, columns in caveats.items()]
