"""A study's folder: its lock, and the record of which study it belongs to."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mmac.core.errors import MMACError
from mmac.core.files import write_atomically
from mmac.core.schema import flatten
from mmac.defenses.mmac import PATCH_SPACE
from mmac.method.config import THOROUGH, RepairConfig
from mmac_ray.storage.store import check_format
from mmac_ray.study.schema import Study

FORMAT = 4
STUDY, OUTCOME, RESULTS, REPORT, DATABASE = (
    "study.json",
    "outcome.json",
    "results.parquet",
    "report.html",
    "mlflow.db",
)
LOCK = ".lock"


def read_versioned(path: Path) -> dict[str, Any]:
    """Read one of the folder's JSON files."""
    if not path.is_file():
        raise MMACError(f"{path.parent} has no {path.name}. Give a study's folder, after its sweep has ended.")
    try:
        data = json.loads(path.read_bytes())
        version = data["format"]
    except (ValueError, KeyError, TypeError):
        raise MMACError(f"{path} is damaged. Delete it, and run the same sweep again.") from None
    check_format(version, FORMAT, path)
    return data


def write_versioned(path: Path, data: dict[str, Any]) -> None:
    """Write one of the folder's JSON files."""
    write_atomically(path, json.dumps({"format": FORMAT, **data}, indent=1, ensure_ascii=False))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only driver. The system frees the lock however the process ends."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / LOCK).acquire(blocking=False)
    except Timeout:
        raise MMACError(f"Another sweep is running in {folder}. Wait for it, or choose another --out.") from None
    with lock:
        yield


def as_begun(study: Study, stored: Study) -> Study:
    """A study that leaves its repair and its searches to the defaults keeps those of the release that began it."""
    today = RepairConfig()
    kept = {
        name: value
        for name, value in THOROUGH.items()
        if (getattr(stored.repair, name), getattr(study.repair, name)) == (value, getattr(today, name))
    }
    search = study.search
    if search.spaces == {"mmac": PATCH_SPACE} and stored.search.tune is None:
        search = search.but(tune=None, spaces={})
    return study.but(repair=study.repair.but(**kept), search=search)


def check_resumable(folder: Path, study: Study, inputs: dict[str, str]) -> str:
    """Refuse to mix this study's results with another's. Returns the id that its MLflow runs carry.

    `inputs` are the hashes of the data and of the user's files.
    """
    if not (folder / STUDY).exists():
        if folder.is_file() or ((folder / RESULTS).exists() and not (folder / "store").exists()):
            raise MMACError(f"{folder} holds something that a study would overwrite. Choose another --out.")
        return uuid.uuid4().hex
    stored = read_versioned(folder / STUDY)
    before = {**flatten(Study.stored(stored["study"]).model_dump(mode="json")), **stored["inputs"]}
    now = {**flatten(study.model_dump(mode="json")), **inputs}
    changed = [
        f"  {key}: was {before.get(key, 'absent')}, is {now.get(key, 'absent')}"
        for key in {**before, **now}
        if before.get(key) != now.get(key)
        and not key.startswith(("resources.", "dataset.path", "search.parallel"))
        and not (key == "search.trials" and now[key] > before[key])
    ]
    if changed:
        shown = "\n".join(changed[:8] + ([f"  and {len(changed) - 8} more"] if len(changed) > 8 else []))
        raise MMACError(
            f"{folder} holds a different study:\n{shown}\nUndo the change, or choose another --out. "
            "Only the resources, the data's path and a higher search.trials may differ."
        )
    return stored["id"]
