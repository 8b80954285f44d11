"""Files: atomic writes, text in any Unicode encoding, and the cache folder."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from mmac.core.errors import MMACError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, and move it onto `path` once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` with `content`; text is UTF-8."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def write_together(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace several files, of which the last vouches for the others, so that a reader never finds a mixture.

    The others are first written beside their old versions, under the names that `staged` gives. Replacing the last
    then switches from the old set to the new, and a reader that finds an old file looks for its staged one.
    """
    *others, last = files
    waiting = {name: staged(folder / name, hashlib.sha256(files[name]).hexdigest()) for name in others}
    fresh = [path for path in waiting.values() if not path.exists()]
    try:
        for name, path in waiting.items():
            write_atomically(path, files[name])
        write_atomically(folder / last, files[last])
    except OSError:
        for path in fresh:
            path.unlink(missing_ok=True)
        raise
    for name, path in waiting.items():
        path.replace(folder / name)
        for stale in folder.glob(staged(Path(name), "*").name):
            stale.unlink()


def staged(path: Path, checksum: str) -> Path:
    """Where `write_together` keeps the version of a file that has this SHA-256, until it takes the file's place."""
    return path.with_name(f".{path.name}.{checksum[:16]}.new")


def cache_folder() -> Path:
    """Where downloads, decoded images and victims are kept for all studies."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mmac"
    return Path(os.environ.get("MMAC_CACHE") or default).expanduser().resolve()


def decode_text(content: bytes, name: object) -> str:
    """Read Unicode text as `json.loads` reads bytes. Any other encoding is refused, and never guessed."""
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise MMACError(
            f"Line {line} of {name} is not UTF-8 text. Save the file as UTF-8 (in Excel, CSV UTF-8)."
        ) from None


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from reading a cell as a formula."""
    return f"'{text}" if text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@")) else text
