"""A study's own MLflow database, which moves with its folder."""

import sqlite3
import tempfile
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path
from urllib.parse import quote

from mlflow import MlflowClient

from mmac.core.files import cache_folder, write_atomically
from mmac.core.schema import content_id
from mmac_ray.storage.folder import DATABASE
from mmac_ray.storage.store import Entry, Store

ARTIFACTS = "artifacts"


def local_uri(folder: Path) -> str:
    """The tracking address of a study's own database."""
    return f"sqlite:///{quote(str(folder.resolve() / DATABASE))}"


def relocate(folder: Path) -> None:
    """MLflow stores absolute paths to artifacts. Point them at where the folder is now."""
    if not (folder / DATABASE).exists():
        return
    here = (folder.resolve() / ARTIFACTS).as_uri()
    with closing(sqlite3.connect(folder / DATABASE, timeout=30)) as database, database:
        if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'experiments'").fetchone():
            return
        query = "SELECT artifact_location FROM experiments WHERE artifact_location LIKE ? AND artifact_location != ?"
        places = {"experiments": "artifact_location", "runs": "artifact_uri"}
        if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'logged_models'").fetchone():
            places["logged_models"] = "artifact_location"
        for (old,) in database.execute(query, (f"file:%/{ARTIFACTS}", here)).fetchall():
            for table, column in places.items():
                database.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old)) = :old",
                    {"old": old, "new": here},
                )


def initialise(folder: Path) -> None:
    """Build the database aside and move it in, since a kill in mid-migration leaves one that never opens."""
    if (folder / DATABASE).exists():
        relocate(folder)
        return
    # MLflow's migrations take seconds, so an empty database is kept for later studies.
    kept, key = Store(cache_folder()), content_id(version("mlflow"))
    if empty := kept.get("databases", key):
        write_atomically(folder / DATABASE, empty.blobs[DATABASE])
        return
    with tempfile.TemporaryDirectory(prefix=".mlflow-", dir=folder) as scratch:
        MlflowClient(local_uri(Path(scratch))).search_experiments()
        with suppress(OSError):
            kept.put("databases", key, Entry({}, {DATABASE: (Path(scratch) / DATABASE).read_bytes()}))
        (Path(scratch) / DATABASE).replace(folder / DATABASE)
