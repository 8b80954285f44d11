"""The time to a given accuracy, under the default training and under AdamW."""

import tempfile
from pathlib import Path

from benchmarks.studies import on_cifar10, sweep

ADAMW = {"epochs": 6, "optimizer": "adamw", "lr": 0.005, "batch_size": 64, "weight_decay": 0.01}


def run(data: Path | None) -> None:
    """Two slim BadNet victims, trained side by side on a core each."""
    study = on_cifar10(data, "badnet", defenses=[]).but(attacks={"trigger": "badnet", "train": [{}, ADAMW]})
    with tempfile.TemporaryDirectory() as scratch:
        rows = sweep(study, Path(scratch, "study"), {"MMAC_CACHE": scratch}).rows().query("split == 'search'")
    for name, row in zip(("default", "6 epochs of AdamW"), rows.itertuples(), strict=True):
        print(f"  {name}: ACC {row.acc:.1f}, ASR {row.asr:.1f}, {row.seconds:.0f} s")
