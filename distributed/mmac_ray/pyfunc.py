"""Guards and victims as MLflow models. Logged models call this module's `_load_pyfunc`, so it keeps its name."""

import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import mlflow.pyfunc
import numpy as np
import pandas as pd
from mlflow.models import ModelSignature
from mlflow.types import Schema, TensorSpec

from mmac.record import MODEL, RECORD
from mmac_ray.provenance import source_archive

FORMAT = 2
REQUIREMENTS = ("mlflow", "numpy", "pandas", "pydantic", "safetensors", "torch")
# MLflow puts a model's code first on the path. The packages themselves would then hide an installed mmac
# from the rest of the program, so they are in an archive, which goes last.
LOADER = '''"""Loads this model with the installed mmac, or else with the copy that was logged beside it."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).with_name("mmac.zip")))

from mmac_ray.pyfunc import _load_pyfunc
'''

warnings.filterwarnings("ignore", ".*An input example was not provided")  # the signature says it all


def save_model(path: Path, files: dict[str, bytes], shape: tuple[int, ...]) -> None:
    """Write an MLflow model around a guard's folder, or around a victim's traced model, with the code to run it."""
    with tempfile.TemporaryDirectory(prefix="mmac-model-") as scratch:
        folder = Path(scratch, "guard" if RECORD in files else "victim")
        folder.mkdir()
        code = {Path(scratch, "mmac_logged.py"): LOADER.encode(), Path(scratch, "mmac.zip"): source_archive()}
        for file, content in (code | {folder / name: content for name, content in files.items()}).items():
            file.write_bytes(content)
        mlflow.pyfunc.save_model(
            path,
            loader_module="mmac_logged",
            data_path=str(folder),
            code_paths=[str(file) for file in code],
            signature=ModelSignature(Schema([TensorSpec(np.dtype("float32"), (-1, *shape))])),
            # An index has no local versions, such as torch's +cpu.
            pip_requirements=[f"{name}=={version(name).partition('+')[0]}" for name in REQUIREMENTS],
            metadata={"mmac.format": FORMAT},
        )


class _Model:
    """Takes float32 NCHW images in [0, 1]. A guard returns its verdicts as a table, a victim its logits."""

    def __init__(self, folder: Path) -> None:
        from mmac.graph import pt2
        from mmac.graph.network import Network
        from mmac.guard import load
        from mmac.hardware import pick_device

        self.guard = load(folder) if (folder / RECORD).exists() else None
        self.network = (
            self.guard.network
            if self.guard
            else Network(pt2.loads((folder / MODEL).read_bytes(), MODEL), pick_device())
        )

    def predict(self, model_input: np.ndarray, params: dict[str, Any] | None = None) -> pd.DataFrame | np.ndarray:
        from mmac.inputs import as_images

        if self.guard is None:
            return self.network.logits(as_images(model_input, self.network.shape)).cpu().numpy()
        return pd.DataFrame({name: t.numpy() for name, t in self.guard.predict(model_input)._asdict().items()})


def _load_pyfunc(path: str) -> _Model:
    return _Model(Path(path))
