"""Content-addressed victims and results. Only the driver writes here."""

import asyncio
import io
import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mmac.core.errors import MMACError
from mmac.core.files import write_atomically

FORMAT = 1
HEADER = "entry.json"
WEIGHTS, EVIDENCE = "victim.safetensors", "evidence.npz"  # blobs that both workers and the driver read


@dataclass
class Entry:
    """Plain values, and files by name."""

    meta: dict[str, Any]
    blobs: dict[str, bytes] = field(default_factory=dict)


def check_format(found: int, known: int, path: Path) -> None:
    """Refuse what a later release wrote."""
    if found > known:
        raise MMACError(f"{path} has format {found}, and this mmac reads up to {known}. Upgrade mmac.")


class Store:
    """A folder of zip files, one an entry. Each is written atomically, and checked by CRC when read."""

    def __init__(self, folder: Path, on_damage: Callable[[Path], None] = lambda path: None) -> None:
        self.folder, self.on_damage = folder, on_damage

    def path(self, kind: str, key: str) -> Path:
        """Where an entry lives."""
        return self.folder / kind / f"{key}.zip"

    def get(self, kind: str, key: str) -> Entry | None:
        """An entry, or None if it is absent or damaged."""
        path = self.path(kind, key)
        if not path.exists():
            return None
        try:
            with zipfile.ZipFile(path) as archive:
                header = json.loads(archive.read(HEADER))
                blobs = {name: archive.read(name) for name in header["blobs"]}
        except Exception:  # damage can land in any field of the zip format
            header = None
        if header is None or header["key"] != key:
            self.on_damage(path)
            return None
        check_format(header["format"], FORMAT, path)
        return Entry(header["meta"], blobs)

    def require(self, kind: str, key: str) -> Entry:
        """An entry that the study has stored."""
        entry = self.get(kind, key)
        if entry is None:
            raise MMACError(f"{self.path(kind, key)} is missing or damaged. Run the sweep again to rebuild it.")
        return entry

    def put(self, kind: str, key: str, entry: Entry) -> None:
        """Write an entry, replacing any before it."""
        header = {"format": FORMAT, "key": key, "meta": entry.meta, "blobs": list(entry.blobs)}
        # In memory, since on a file each member takes several system calls, and each gives up the interpreter.
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            archive.writestr(HEADER, json.dumps(header))
            for name, content in entry.blobs.items():
                archive.writestr(name, content)
        write_atomically(self.path(kind, key), buffer.getvalue())

    async def put_async(self, kind: str, key: str, entry: Entry) -> None:
        """`put`, on another thread, so that the event loop never waits for the disk. A cancelled one still ends."""
        await asyncio.to_thread(self.put, kind, key, entry)

    put_aside = put_async  # its released name

    def remove(self, kind: str, key: str) -> None:
        """Delete an entry, if it exists."""
        self.path(kind, key).unlink(missing_ok=True)
