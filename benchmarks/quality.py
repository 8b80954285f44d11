"""What the short recipes give up against the published recipe at its full length."""

import tempfile
from pathlib import Path

from benchmarks.studies import on_cifar10, sweep


def run(data: Path | None) -> None:
    """MMAC and MMDF on the report split of four slim CIFAR-10 victims, under each recipe."""
    study = on_cifar10(data, "badnet", "chessboard", "blend", search={"trials": 1})
    study = study.but(attacks=[*study.attacks, {"trigger": "wanet", "train": {"epochs": 4}}])
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("mmdf", "thorough", "published"):
            rows = sweep(study.but(repair={"recipe": name}), Path(scratch, name)).rows().query("split == 'report'")
            table = rows.set_index(["attack", "defense"])[["acc", "asr", "pacc", "fpr"]].sort_index()
            print(f"  {name}\n{table.round(1).to_string(na_rep='')}", flush=True)
