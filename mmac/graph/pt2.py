"""Reading and writing `.pt2` archives without pickle."""

import io
import json
import zipfile

import torch
import torch.export.passes
from torch.export import ExportedProgram

from mmac.errors import MMACError, first_line
from mmac.graph.tracing import quiet


def dumps(program: ExportedProgram) -> bytes:
    """Serialise a program."""
    buffer = io.BytesIO()
    with quiet():
        torch.export.save(program, buffer)
    return buffer.getvalue()


def loads(content: bytes, name: str, allow_pickle: bool = False) -> ExportedProgram:
    """Read a program onto the CPU.

    `torch.export.load` unpickles sample inputs and any entry marked as pickled, and loads compiled
    libraries. So it is handed a copy of the archive with only the graph and its raw tensors.
    """
    try:
        with quiet():
            program = torch.export.load(io.BytesIO(content if allow_pickle else _without_pickles(content, name)))
            return torch.export.passes.move_to_device_pass(program, "cpu")
    except MMACError:
        raise
    except Exception as error:
        raise MMACError(
            f"{name} is not a program that this PyTorch can read ({first_line(error)}). "
            "Write it again with torch.export.save."
        ) from None


def _without_pickles(content: bytes, name: str) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(buffer, "w") as copy:
        for member in source.namelist():
            inner = member.partition("/")[2]
            if inner.startswith(("data/weights/", "data/constants/")):
                data = source.read(member)
                if inner.endswith(".pt") or (inner.endswith(".json") and _lists_pickles(data)):
                    raise MMACError(
                        f"{name} holds pickled objects, which can run any code when loaded. "
                        "If you trust it, pass --allow-pickle."
                    )
                copy.writestr(member, data)
            elif inner.startswith("data/sample_inputs/"):
                copy.writestr(member, b"")
            elif inner.startswith(("models/", ".data/")) or inner in ("archive_format", "archive_version", "byteorder"):
                copy.writestr(member, source.read(member))
    return buffer.getvalue()


def _lists_pickles(config: bytes) -> bool:
    return any(
        entry["use_pickle"] or not entry["path_name"].startswith(("weight_", "tensor_"))
        for entry in json.loads(config)["config"].values()
    )
