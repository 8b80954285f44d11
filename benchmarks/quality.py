"""What the short recipes give up: the default repair against the published one, and the default training."""

import tempfile
from pathlib import Path
from subprocess import run as call

import pandas as pd

from benchmarks.sweep import command
from mmac.config import RepairConfig
from mmac_ray.study import Study


def _report(study: Study, folder: Path) -> pd.DataFrame:
    call(command(study, folder), check=True, capture_output=True)
    return pd.read_parquet(folder / "results.parquet")


def _base(data: Path | None, *triggers: str) -> Study:
    return Study(dataset={"name": "cifar10", "path": data}, attacks={"trigger": list(triggers)}, search={"trials": 1})


def repairs(data: Path | None) -> None:
    """MMDF on the report split of three slim CIFAR-10 victims, under each recipe."""
    study, columns = _base(data, "badnet", "chessboard", "blend"), ["acc", "asr", "pacc", "fpr", "seconds"]
    with tempfile.TemporaryDirectory() as scratch:
        for name, config in (("default", RepairConfig()), ("published", RepairConfig.published())):
            rows = _report(study.but(repair=config), Path(scratch, name)).query(
                "split == 'report' and defense == 'mmdf'"
            )
            print(f"  {name}\n{rows.set_index('attack')[columns].round(1)}", flush=True)


def training(data: Path | None) -> None:
    """A BadNet victim under the default training, and under six epochs of AdamW. Cached victims keep their times."""
    adamw = {"epochs": 6, "optimizer": "adamw", "lr": 0.005, "batch_size": 64, "weight_decay": 0.01}
    study = _base(data, "badnet").but(defenses=[], attacks={"trigger": "badnet", "train": [{}, adamw]})
    with tempfile.TemporaryDirectory() as scratch:
        rows = _report(study, Path(scratch, "study")).query("split == 'search'")
    for name, row in zip(("default", "AdamW"), rows.itertuples(), strict=True):
        print(f"  {name}: ACC {row.acc:.1f}, ASR {row.asr:.1f}, {row.seconds:.0f} s on one core")
