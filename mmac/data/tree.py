"""A folder or an archive, read the same way. Nothing is extracted, so no member can write anywhere."""

import os
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from mmac.core.errors import MMACError, first_line
from mmac.core.limits import MAX_ARCHIVE_BYTES, MAX_MEMBER_BYTES
from mmac.data.images import Source, is_hidden, natural

ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")


def walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The visible files under a folder, in natural order. Links are followed, but not in circles."""
    if folder.resolve() in above:
        return
    for name in sorted(os.listdir(folder), key=natural):  # noqa: PTH208 (names take less memory than paths)
        path = folder / name
        if not is_hidden(name):
            yield from walk(path, above | {folder.resolve()}) if path.is_dir() else [path]


def hidden(path: Path) -> list[str]:
    """What `walk` leaves out under a folder: hidden files, and hidden folders as a whole."""
    return [name for name, _ in _entries(path) if is_hidden(name) and not is_hidden(name.rpartition("/")[0])]


def folders(path: Path) -> list[str]:
    """The visible folders in a folder or an archive, even empty ones."""
    return [name for name, is_folder in _entries(path) if is_folder and not is_hidden(name)]


def _entries(path: Path) -> Iterator[tuple[str, bool]]:
    if path.is_dir():
        for parent, inner, files in os.walk(path):
            above = Path(parent).relative_to(path)
            yield from (((above / name).as_posix(), name in inner) for name in (*inner, *files))
            inner[:] = [name for name in inner if not is_hidden(name)]
    elif path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            yield from ((member.filename.rstrip("/"), member.is_dir()) for member in zipped.infolist())
    else:
        with tarfile.open(path) as tar:
            yield from ((m.name.removeprefix("./"), m.isdir()) for m in tar if m.name != ".")


def read_tree(path: Path) -> dict[str, Source]:
    """Map each file's relative name to its path, or to its bytes if it is in an archive.

    A folder that holds archives and no subfolders, as a download folder does, stands for their contents.
    """
    if path.is_file():
        files = dict(_members(path))
    else:
        files = {file.relative_to(path).as_posix(): file for file in walk(path)}
        if not any("/" in name for name in files):
            for name in [name for name in files if name.lower().endswith(ARCHIVES)]:
                files.update(_members(path / name))
    return {name: files[name] for name in sorted(files, key=natural) if not is_hidden(name)}


def content(source: Source) -> bytes:
    """The bytes of a file from `read_tree`."""
    return source if isinstance(source, bytes) else source.read_bytes()


def _members(path: Path) -> Iterator[tuple[str, Source]]:
    try:
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as zipped:
                _check_sizes(path, ((m.filename, m.file_size) for m in zipped.infolist()))
                yield from ((m.filename, zipped.read(m)) for m in zipped.infolist() if not m.is_dir())
            return
        with tarfile.open(path) as tar:
            _check_sizes(path, ((member.name, member.size) for member in tar))
            for member in tar:
                if member.isfile() and (file := tar.extractfile(member)):
                    yield member.name.removeprefix("./"), file.read()
    except (tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise MMACError(
            f"{path} is not a whole zip or tar archive ({first_line(error)}). Fetch it again, or give a folder."
        ) from None


def _check_sizes(path: Path, sizes: Iterable[tuple[str, int]]) -> None:
    """An archive is read into memory, so its headers are checked first."""
    total = 0
    for name, size in sizes:
        if size > MAX_MEMBER_BYTES:
            raise MMACError(
                f"{name} in {path} has {size / 1e6:,.0f} MB, and the limit for a file in an archive is "
                f"{MAX_MEMBER_BYTES / 1e6:,.0f} MB. Leave it out, or unpack the archive and give the folder."
            )
        if (total := total + size) > MAX_ARCHIVE_BYTES:
            raise MMACError(
                f"{path} unpacks to more than the limit of {MAX_ARCHIVE_BYTES / 1e9:g} GB. Give it as a folder."
            )
