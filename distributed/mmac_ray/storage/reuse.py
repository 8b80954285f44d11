"""Finding a result in another study's folder. The cache that studies share lists their stores."""

import os
from contextlib import suppress
from pathlib import Path

from mmac.core.errors import MMACError
from mmac.core.files import cache_folder, write_atomically
from mmac.core.schema import content_id
from mmac_ray.storage.store import Entry, Store


class OtherStudies:
    """The results that other studies on this machine had when this one began.

    A result's key covers its victim, splits and options, but not mmac's code. So only those that carry the same
    hash of that code are taken. Under `MMAC_REUSE=0`, none is.
    """

    def __init__(self, own: Store | None, code: str) -> None:
        self.code = code
        self._stores: dict[str, list[Store]] = {}
        index, here = cache_folder() / "studies", own and own.folder.resolve()
        for listed in index.glob("[!.]*") if os.environ.get("MMAC_REUSE") != "0" else ():
            with suppress(OSError):
                if (store := Store(Path(os.fsdecode(listed.read_bytes())))).folder != here:
                    for path in (store.folder / "results").iterdir():
                        self._stores.setdefault(path.stem, []).append(store)
        if here:
            with suppress(OSError):  # the list only saves other studies time
                write_atomically(index / content_id(str(here)), os.fsencode(here))

    def result(self, key: str) -> Entry | None:
        """A successful result of the same job, if there is one."""
        for store in self._stores.get(key, ()):
            with suppress(MMACError):  # a later release wrote it
                entry = store.get("results", key)
                if entry and entry.meta.get("code") == self.code and "error" not in entry.meta:
                    return entry
        return None
