"""What MLflow calls to load a logged guard or victim."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mmac.guard.record import MODEL, RECORD

REPAIRED = "repaired"  # an empty file in a guard's folder, which makes the model that guard's repaired one


class _Model:
    """Takes float32 NCHW images in [0, 1]. A guard returns its verdicts as a table; any other model, logits."""

    def __init__(self, folder: Path) -> None:
        from mmac.core.hardware import pick_device
        from mmac.graph import pt2
        from mmac.graph.network import Network
        from mmac.guard.loading import load

        self.guard = load(folder) if (folder / RECORD).exists() else None
        self.repaired = (folder / REPAIRED).exists()
        self.network = (
            self.guard.network
            if self.guard
            else Network(pt2.loads((folder / MODEL).read_bytes(), MODEL), pick_device())
        )

    def predict(self, model_input: np.ndarray, params: dict[str, Any] | None = None) -> pd.DataFrame | np.ndarray:
        from mmac.core.inputs import as_images

        if self.guard is None:
            return self.network.logits(as_images(model_input, self.network.shape)).cpu().numpy()
        if self.repaired:
            return self.guard.repaired_logits(model_input).numpy()
        verdict = self.guard.predict(model_input)
        table = pd.DataFrame({name: t.numpy() for name, t in verdict._asdict().items()})
        return table.assign(signal=[name or "" for name in verdict.signal]) if self.guard.fusion else table


def _load_pyfunc(path: str) -> _Model:
    return _Model(Path(path))
