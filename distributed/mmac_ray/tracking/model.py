"""Guards and victims as MLflow models."""

import base64
import io
import re
import tempfile
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import mlflow.pyfunc
import numpy as np
from mlflow import MlflowClient
from mlflow.entities import DatasetInput, LoggedModelOutput, Metric
from mlflow.models import Model, ModelSignature
from mlflow.types import ColSpec, Schema, TensorSpec
from PIL import Image

from mmac.guard.record import RECORD, Record
from mmac_ray.tracking.provenance import source_archive
from mmac_ray.tracking.serving import REPAIRED

if TYPE_CHECKING:
    from mmac.guard.guard import Guard

FORMAT = 4
REQUIREMENTS = ("mlflow", "numpy", "pandas", "pillow", "pydantic", "safetensors", "torch")
# MLflow puts a model's code first on the path. The packages themselves would then hide an installed mmac
# from the rest of the program, so they are in an archive, which goes last.
LOADER = '''"""Loads this model with the installed mmac, or else with the copy that was logged beside it."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).with_name("mmac.zip")))

from mmac_ray.tracking.serving import _load_pyfunc
'''

# MLflow refuses any array whose type or shape differs from a signature's, unless that is this one.
ANY_ARRAY = Schema([TensorSpec(np.dtype(object), (-1,))])
VERDICT = {"label": "long", "flagged": "boolean", "score": "float", "p_value": "float"}

USAGE = """**Input:** an array of shape (N, {shape}) from 0 to 1, or of image files in base64. **Output:** {returns}.

`model = mlflow.pyfunc.load_model("models:/{id}"); model.predict(model.input_example)`"""


class ModelEntry(NamedTuple):
    """A model for an experiment's Models page.

    Attributes:
        files: A guard's folder, or a victim's traced model.
        metrics: The names of its run's metrics that describe it.
    """

    name: str
    files: dict[str, bytes]
    shape: tuple[int, ...]
    params: Mapping[str, str] = {}
    metrics: Sequence[str] = ()


def log_guard(guard: "Guard", name: str = "guard", repaired: bool = False) -> str:
    """Log a guard as a model of the active MLflow run, starting one if need be. Returns the URI that loads it.

    It takes arrays or encoded images, and returns a table of verdicts; or with `repaired`, logits.
    """
    files = guard.files() | ({REPAIRED: b""} if repaired else {})
    with tempfile.TemporaryDirectory(prefix="mmac-model-") as scratch:
        save_model(folder := Path(scratch, name), files, guard.network.shape)
        mlflow.log_artifacts(str(folder), name)
    run = (mlflow.active_run() or mlflow.start_run()).info
    entry = ModelEntry(re.sub(r"[^\w -]", "_", name), files, guard.network.shape)
    log_model(MlflowClient(), run.experiment_id, run.run_id, entry)
    return mlflow.get_artifact_uri(name)


def log_model(
    client: MlflowClient,
    experiment_id: str,
    run_id: str,
    entry: ModelEntry,
    metrics: Sequence[Metric] = (),
    dataset: DatasetInput | None = None,
) -> None:
    """Add a logged model to a run, with those of the run's `metrics` that are its own."""
    model_id = client.create_logged_model(experiment_id, entry.name, run_id, params=dict(entry.params)).model_id
    outputs = _outputs(entry.files)
    returns = "logits" if outputs.is_tensor_spec() else f"a table of {', '.join(map(str, outputs.input_names()))}"
    usage = USAGE.format(shape=", ".join(map(str, entry.shape)), returns=returns, id=model_id)
    client.set_logged_model_tags(model_id, {"mlflow.note.content": usage})
    with tempfile.TemporaryDirectory(prefix="mmac-model-") as scratch:
        save_model(folder := Path(scratch, "model"), entry.files, entry.shape, Model(run_id=run_id, model_id=model_id))
        client.log_model_artifacts(model_id, str(folder))
    data = (dataset.dataset.name, dataset.dataset.digest) if dataset else ()
    own = [Metric(m.key, m.value, m.timestamp, m.step, model_id, *data) for m in metrics if m.key in entry.metrics]
    client.log_batch(run_id, own)
    client.log_outputs(run_id, [LoggedModelOutput(model_id, 0)])
    client.finalize_logged_model(model_id, "READY")


def delete_models(client: MlflowClient, experiment_id: str, run_id: str) -> None:
    """Delete a run's logged models, whole or not."""
    for model in client.search_logged_models([experiment_id], f"source_run_id = '{run_id}'"):
        client.delete_logged_model(model.model_id)


def save_model(path: Path, files: dict[str, bytes], shape: tuple[int, ...], model: Model | None = None) -> None:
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
            mlflow_model=model,
            signature=ModelSignature(ANY_ARRAY, _outputs(files)),
            input_example=_example(shape),
            # An index has no local versions, such as torch's +cpu.
            pip_requirements=[f"{name}=={version(name).partition('+')[0]}" for name in _requirements(files)],
            metadata={"mmac.format": FORMAT, "mmac.image_shape": list(shape)},
        )


def _requirements(files: dict[str, bytes]) -> tuple[str, ...]:
    """With the library that prepares a guard's image files, if one does."""
    processor = Record.stored(files[RECORD]).framing.processor if RECORD in files else None
    return (*REQUIREMENTS, processor.library, "torchvision") if processor else REQUIREMENTS


def _outputs(files: dict[str, bytes]) -> Schema:
    if RECORD not in files or REPAIRED in files:
        return Schema([TensorSpec(np.dtype("float32"), (-1, -1))])
    record = Record.stored(files[RECORD])
    more = {} if record.config.method == "mmdf" else {"signal": "string"}
    more |= {} if record.summary.changed_rate is None else {"changed": "boolean"}
    return Schema([ColSpec(kind, name) for name, kind in (VERDICT | more).items()])


def _example(shape: tuple[int, ...]) -> np.ndarray:
    """One grey image, since a real one may be private: encoded, if a PNG can hold its channels."""
    if shape[0] not in (1, 3):
        return np.full((1, *shape), 0.5, "float32")
    Image.new("L", (shape[2], shape[1]), 128).save(png := io.BytesIO(), "PNG")
    return np.array([base64.b64encode(png.getvalue()).decode()], object)
