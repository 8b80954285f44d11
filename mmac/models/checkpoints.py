"""Reading a checkpoint's file without running its code."""

import argparse
import pickle
import re
import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import safetensors.torch
import torch

from mmac.core.errors import MMACError, first_line
from mmac.models.source import importable

# No checkpoint has an honest use for these. They are never called, but whoever holds such a file should hear of it.
ALARMING = re.compile(
    r"(os|posix|nt|_?io|sys|subprocess|shutil|socket|runpy|importlib|pty|_?pickle|marshal|ctypes|urllib|requests)\."
    r"|(builtins|__builtin__)\.(eval|exec|compile|open|getattr|__import__)$"
)
WHAT_TO_BRING = (
    "Bring the PyTorch model that it was made from: its class as --model file.py:Class with its state dict as "
    "--weights, or a .pt2 file from torch.export.save."
)


class Inert(dict[Any, Any]):
    """Stands in for an object whose class is not loaded. It takes whatever a pickle gives it, and does nothing."""

    origin = ""
    dump_patches = False  # torch's old format asks this of a module's class

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__()

    def __setstate__(self, *given: Any) -> None:
        pass

    append = extend = add = __call__ = __setstate__
    __hash__ = object.__hash__  # type: ignore[assignment]


class _TensorsOnly(pickle.Unpickler):
    """Builds tensors and plain containers, and an `Inert` in place of all else. It imports nothing."""

    def find_class(self, module: str, name: str) -> Any:
        if ALARMING.match(f"{module}.{name}"):
            raise pickle.UnpicklingError(f"GLOBAL {module}.{name}")
        # Functions are wrapped, so that a pickle can set no attribute of torch's own.
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda data, at, shape, strides, *rest: torch._utils._rebuild_tensor_v2(
                data, at, shape, strides, False, {}
            )
        if module == "torch._utils" and name.startswith("_rebuild_parameter"):
            return lambda tensor, *rest: tensor
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        return type("Inert", (Inert,), {"origin": f"{module}.{name}"})


_RESTRICTED = SimpleNamespace(
    __name__="restricted", Unpickler=_TensorsOnly, load=lambda file, **options: _TensorsOnly(file, **options).load()
)


def _plain_data() -> list[Any]:
    """What checkpoints hold beside tensors and may safely be built: NumPy's arrays under both their names."""
    builders = {"_reconstruct": np.empty(0).__reduce__()[0], "scalar": np.float64(0).__reduce__()[0]}
    return [
        np.ndarray,
        np.dtype,
        argparse.Namespace,
        *(getattr(np.dtypes, name) for name in np.dtypes.__all__),
        *((f, f"numpy.{core}.multiarray.{name}") for name, f in builders.items() for core in ("core", "_core")),
    ]


def refuse_compiled(path: Path) -> None:
    """Say what to bring in place of a TorchScript or ONNX file, whose activations can't be hooked."""
    if path.suffix.lower() in (".onnx", ".ort"):
        raise MMACError(f"{path} is an ONNX model, which gives no gradients. {WHAT_TO_BRING}")
    if path.is_file() and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise MMACError(f"{path} is a TorchScript model, which torch.export can't trace. {WHAT_TO_BRING}")


def read_checkpoint(path: Path, allow_pickle: bool = False) -> Any:
    """What a safetensors or torch file holds, on the CPU. Unless `allow_pickle`, its other objects are left unbuilt."""
    if not path.is_file():
        raise MMACError(f"There is no checkpoint at {path}. Check the path.")
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    try:
        refuse_compiled(path)
        with warnings.catch_warnings(action="ignore"):
            return safetensors.torch.load_file(path) if is_safetensors else _torch_file(path, allow_pickle)
    except MMACError:
        raise
    except Exception as error:
        if isinstance(error, pickle.UnpicklingError) and (wanted := re.search(r"GLOBAL (\S+)", str(error))):
            raise needs_pickle(path, wanted[1]) from None
        if allow_pickle and isinstance(error, ImportError | AttributeError):
            raise MMACError(
                f"{path} needs a class that can't be imported ({first_line(error)}). Run the command in the folder "
                "that the model was trained from, or name the class's file with --model file.py:Class."
            ) from None
        reason = "not a tensor file" if isinstance(error, pickle.UnpicklingError) else first_line(error)
        raise MMACError(
            f"{path} is not a readable checkpoint ({reason}). Give a whole safetensors or torch.save file."
        ) from None


def needs_pickle(path: Path, wanted: str) -> MMACError:
    """The refusal of a file whose weights only its own code could build."""
    return MMACError(
        f"{path} is a pickle of Python objects ({wanted}), which can run any code when loaded. "
        "Save model.state_dict() instead or, if you trust the file, pass --allow-pickle."
    )


def unbuilt(checkpoint: Any) -> list[str]:
    """The classes that were left unbuilt at the top of a checkpoint, where a whole model would be."""
    values = [checkpoint, *(checkpoint.values() if isinstance(checkpoint, Mapping) else ())]
    return [value.origin for value in values if isinstance(value, Inert)]


def _torch_file(path: Path, allow_pickle: bool) -> Any:
    if allow_pickle:
        with importable(path.parent):
            return torch.load(path, map_location="cpu", weights_only=False)
    try:
        with torch.serialization.safe_globals(_plain_data()):
            return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        return torch.load(path, map_location="cpu", weights_only=False, pickle_module=_RESTRICTED)
