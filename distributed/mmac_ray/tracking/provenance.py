"""Which code and data made a run, in the fields that MLflow's Source, Version and Dataset columns show."""

import hashlib
import io
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import zipfile
from contextlib import suppress
from functools import cache
from importlib.metadata import distribution
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import mmac

if TYPE_CHECKING:  # the rest of this module also serves where MLflow is not installed
    from mlflow.entities import DatasetInput


@cache
def source_archive() -> bytes:
    """Both packages' modules, as a zip file that Python can import from. The same code gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for folder in (Path(mmac.__path__[0]), Path(__file__).parents[1]):
            for path in sorted(folder.rglob("*.py")):
                entry = zipfile.ZipInfo(path.relative_to(folder.parent).as_posix())
                archive.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


@cache
def source_tags() -> dict[str, str]:
    """The script and the version of the code. Where no commit is known, a hash of the code stands for it."""
    digest = hashlib.sha256(source_archive()).hexdigest()[:16]
    script = Path(sys.argv[0])
    if script.name in ("mmac", "__main__.py"):
        files = [Path(word).name for word in sys.argv[2:] if word.lower().endswith((".yaml", ".yml", ".json"))]
        name = " ".join(["mmac sweep", *files[:1]])
    else:
        name = str(script)
    return {
        "mlflow.source.name": name,
        "mlflow.source.type": "LOCAL",
        "mlflow.source.git.commit": _commit() or digest,
        "mmac.version": f"{distribution('mmac').version}+{digest}",
    }


def origin() -> dict[str, str]:
    """The commit, the driver's machine and the command, to be quoted with a study's figures."""
    tags, program = source_tags(), Path(sys.argv[0])
    start = ["mmac"] if program.name in ("mmac", "__main__.py") else ["python", str(program)]
    return {
        "commit": tags["mlflow.source.git.commit"],
        "version": tags["mmac.version"],
        "machine": machine(),
        "command": shlex.join([*start, *sys.argv[1:]]),
    }


def machine() -> str:
    """This machine's processor, and the versions that figures depend on."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    libraries = ", ".join(
        f"{library} {distribution(library).version}" for library in ("torch", "ray", "mlflow") if find_spec(library)
    )
    return (
        f"{name[1] if name else platform.machine()}, {os.cpu_count()} cores, "
        f"{'with' if 'bf16' in text else 'no'} bfloat16; Python {platform.python_version()}, {libraries}"
    )


def _commit() -> str | None:
    """The commit that mmac was installed from, or that its checkout is at."""
    installed = json.loads(distribution("mmac").read_text("direct_url.json") or "{}")
    checkout = Path(mmac.__path__[0]).parent
    if (packed := checkout / "COMMIT").is_file():  # a pack for a GPU machine, which has no git
        return packed.read_text().strip()
    if (checkout / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            command = ["git", "-C", str(checkout), "rev-parse", "HEAD"]
            return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()
    return installed.get("vcs_info", {}).get("commit_id")


def dataset_input(name: str, digest: str, path: Path | None, context: str) -> "DatasetInput":
    """A data set, and what a run used it for."""
    from mlflow.entities import Dataset, DatasetInput, InputTag

    source = json.dumps({"uri": str(path.resolve()) if path else name})
    return DatasetInput(Dataset(name, digest, "local", source), [InputTag("mlflow.data.context", context)])
