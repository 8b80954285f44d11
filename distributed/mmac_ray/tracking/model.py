"""Guards and victims as MLflow models."""

import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import mlflow.pyfunc
import numpy as np
from mlflow.models import ModelSignature
from mlflow.types import Schema, TensorSpec

from mmac.guard.record import RECORD
from mmac_ray.tracking.provenance import source_archive
from mmac_ray.tracking.serving import REPAIRED

if TYPE_CHECKING:
    from mmac.guard.guard import Guard

FORMAT = 3
REQUIREMENTS = ("mlflow", "numpy", "pandas", "pydantic", "safetensors", "torch")
# MLflow puts a model's code first on the path. The packages themselves would then hide an installed mmac
# from the rest of the program, so they are in an archive, which goes last.
LOADER = '''"""Loads this model with the installed mmac, or else with the copy that was logged beside it."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).with_name("mmac.zip")))

from mmac_ray.tracking.serving import _load_pyfunc
'''

warnings.filterwarnings("ignore", ".*An input example was not provided")  # the signature says it all


def log_guard(guard: "Guard", name: str = "guard", repaired: bool = False) -> str:
    """Log a guard as a model of the active MLflow run, starting one if need be. Returns the URI that loads it.

    It takes float32 NCHW images in [0, 1], and returns a table of verdicts; or with `repaired`, logits.
    """
    with tempfile.TemporaryDirectory(prefix="mmac-model-") as scratch:
        save_model(
            folder := Path(scratch, name), guard.files() | ({REPAIRED: b""} if repaired else {}), guard.network.shape
        )
        mlflow.log_artifacts(str(folder), name)
    return mlflow.get_artifact_uri(name)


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
