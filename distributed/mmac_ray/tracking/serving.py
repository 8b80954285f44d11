"""What MLflow calls to load a logged guard or victim."""

import base64
import binascii
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mmac.core.errors import MMACError
from mmac.core.framing import STRETCH
from mmac.guard.record import MODEL, RECORD

REPAIRED = "repaired"  # an empty file in a guard's folder, which makes the model that guard's repaired one


class _Model:
    """Takes an array of images or of image files. A guard returns its verdicts as a table; any other model, logits."""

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

        images = self._pixels(model_input)
        if self.guard is None:
            return self.network.logits(as_images(images, self.network.shape)).cpu().numpy()
        if self.repaired:
            return self.guard.repaired_logits(images).numpy()
        verdict = self.guard.predict(images)
        table = pd.DataFrame({name: t.numpy() for name, t in verdict._asdict().items()})
        if self.guard.scorer:
            table["signal"] = [name or "" for name in verdict.signal]
        if self.guard.summary.changed_rate is not None:
            table["changed"] = verdict.changed.numpy()
        return table

    def _pixels(self, given: np.ndarray) -> np.ndarray:
        """Decode files, given as bytes or in base64, and frame them as the clean images were."""
        from mmac.data.images import decode_all

        channels, height, width = self.network.shape
        if given.dtype.kind not in "OSU":
            return given
        if given.size and isinstance(given.flat[0], str | bytes):
            files = ((f"Image {index}", _file(each, index)) for index, each in enumerate(given.ravel().tolist()))
            framing = self.guard.record.framing if self.guard else STRETCH
            return decode_all(files, channels, (height, width), framing, keep_depth=True)
        try:  # numbers from JSON
            return np.array(given.tolist(), "float32")
        except (TypeError, ValueError):
            raise MMACError("The images differ in size or kind. Send all as files, or all as numbers.") from None


def _file(given: str | bytes, index: int) -> bytes:
    try:
        return given if isinstance(given, bytes) else base64.b64decode("".join(given.split()), validate=True)
    except (binascii.Error, ValueError, AttributeError):
        raise MMACError(f"Image {index} is not base64. Send each file's content in base64, not its name.") from None


def _load_pyfunc(path: str) -> _Model:
    return _Model(Path(path))
