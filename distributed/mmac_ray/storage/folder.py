"""A study's folder: its files, its lock, and the record of which study it belongs to."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mmac.core.errors import MMACError
from mmac.core.files import write_atomically
from mmac.defenses import family_of
from mmac_ray.storage.store import check_format
from mmac_ray.study.resuming import FIXED, conflicts
from mmac_ray.study.schema import Study

FORMAT = 4
STUDY, OUTCOME, RESULTS, REPORT, DATABASE = (
    "study.json",
    "outcome.json",
    "results.parquet",
    "report.html",
    "mlflow.db",
)
LOCK, STATUS, LOG = ".lock", "status.json", "study.log"
PARTIAL = "partial"  # the folder that has the results so far, until the study ends
WINNERS = "winners"
NAMED_SEARCHES = 4  # the first format in which every search is stored under its defense's name


def read_versioned(path: Path) -> dict[str, Any]:
    """Read one of the folder's JSON files."""
    if not path.is_file():
        raise MMACError(f"{path.parent} has no {path.name}. Give the folder of a study that has results.")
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
        lock = FileLock(folder / LOCK).acquire(timeout=0.5)  # `is_running` takes it for an instant
    except Timeout:
        raise MMACError(f"Another sweep is running in {folder}. Wait for it, or choose another --out.") from None
    with lock:
        yield


def is_running(folder: Path) -> bool:
    """Whether some driver holds the folder."""
    try:
        with FileLock(folder / LOCK).acquire(blocking=False):
            return False
    except Timeout:
        return True


def stored_study(folder: Path) -> Study:
    """The study that a folder holds, of any format so far."""
    stored = read_versioned(folder / STUDY)
    study = Study.stored(stored["study"])
    if stored["format"] >= NAMED_SEARCHES:
        return study
    # Earlier formats left the name off the first search of the family that an attacker would answer.
    tuned, listed = ([name for name in names if name in study.attacked] for names in (study.tuned, study.defenses))
    if not listed:
        tuned = [name for name in study.tuned if family_of(name).method]
    unnamed = next(iter(tuned + listed[-1:]), None)
    return study.model_copy(update={"history": study.history.but(unnamed_search=unnamed)})


def check_resumable(folder: Path, study: Study, inputs: dict[str, str]) -> str:
    """Refuse to mix this study's results with another's. Returns the id that its MLflow runs carry.

    `inputs` are the hashes of the data and of the user's files.
    """
    if not (folder / STUDY).exists():
        if folder.is_file() or ((folder / RESULTS).exists() and not (folder / "store").exists()):
            raise MMACError(f"{folder} holds something that a study would overwrite. Choose another --out.")
        return uuid.uuid4().hex
    stored = read_versioned(folder / STUDY)
    changed = conflicts(stored_study(folder), study)
    changed += [
        f"{key}: was {digest}, is {inputs[key]}"
        for key, digest in stored["inputs"].items()
        if inputs.get(key, digest) != digest
    ]
    if changed:
        shown = "\n  ".join(changed[:8] + ([f"and {len(changed) - 8} more"] if len(changed) > 8 else []))
        remedy = "A study can gain models, attacks, seeds, defenses, cells and trials, and change its resources."
        if all(line.startswith(("search.", "attacker")) and not line.startswith(FIXED) for line in changed):
            remedy = "To replace its searches and their winners, pass --new-search."
        raise MMACError(
            f"{folder} holds a different study:\n  {shown}\nUndo the change, or choose another --out. {remedy}"
        )
    return stored["id"]
