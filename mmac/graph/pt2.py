"""Reading and writing `.pt2` archives without pickle."""

import io
import json
import zipfile
from typing import Any

import torch
from torch.export import ExportedProgram

from mmac.core.errors import MMACError, first_line
from mmac.graph.tracing import quiet

TENSORS = ("data/weights/", "data/constants/")


def dumps(program: ExportedProgram) -> bytes:
    """Serialise a program. It loses its stack traces, which name this machine's folders."""
    buffer = io.BytesIO()
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)
    with quiet():
        torch.export.save(program, buffer)
    return buffer.getvalue()


def loads(content: bytes, name: str, allow_pickle: bool = False) -> ExportedProgram:
    """Read a program onto the CPU, whatever device it was exported on.

    `torch.export.load` unpickles sample inputs and any entry marked as pickled, loads compiled libraries, and
    puts each tensor back on its device. So it is handed a copy of the archive with only the graph and its
    tensors, in which every device is the CPU.
    """
    try:
        with quiet():
            return torch.export.load(io.BytesIO(_for_the_cpu(content, name, allow_pickle)))
    except MMACError:
        raise
    except Exception as error:
        raise MMACError(
            f"{name} is not a program that this PyTorch can read ({first_line(error)}). "
            "Write it again with torch.export.save."
        ) from None


def _for_the_cpu(content: bytes, name: str, allow_pickle: bool) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(buffer, "w") as copy:
        for member in source.namelist():
            inner = member.partition("/")[2]
            if inner.startswith("data/sample_inputs/"):
                copy.writestr(member, b"")
            elif inner.startswith((*TENSORS, "models/", ".data/", "archive_format", "archive_version", "byteorder")):
                data = source.read(member)
                pickled = inner.endswith(".pt") or (inner.endswith(".json") and _lists_pickles(data, inner))
                if pickled and not allow_pickle:
                    raise MMACError(
                        f"{name} holds pickled objects, which can run any code when loaded. "
                        "If you trust it, pass --allow-pickle."
                    )
                copy.writestr(
                    member, json.dumps(json.loads(data, object_hook=_cpu)) if inner.endswith(".json") else data
                )
    return buffer.getvalue()


def _cpu(fields: dict[str, Any]) -> dict[str, Any]:
    return {"type": "cpu", "index": None} if fields.keys() == {"type", "index"} else fields


def _lists_pickles(config: bytes, path: str) -> bool:
    return path.startswith(TENSORS) and any(
        entry["use_pickle"] or not entry["path_name"].startswith(("weight_", "tensor_"))
        for entry in json.loads(config)["config"].values()
    )
