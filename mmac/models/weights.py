"""Reading checkpoints as people hold them, without running their code."""

import argparse
import pickle
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from mmac.core.errors import MMACError, first_line

NESTS = ("state_dict", "model", "net", "netC", "model_state_dict")
WRAPPERS = re.compile(r"^(?:module\.|_orig_mod\.)+")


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


def read_checkpoint(path: Path, allow_pickle: bool = False) -> Any:
    """What a safetensors or torch file holds, on the CPU."""
    if not path.is_file():
        raise MMACError(f"There is no checkpoint at {path}. Check the path.")
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    try:
        if is_safetensors:
            return safetensors.torch.load_file(path)
        with torch.serialization.safe_globals(_plain_data()), warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=not allow_pickle)
    except Exception as error:
        wanted = re.search(r"GLOBAL (\S+)", str(error))
        if isinstance(error, pickle.UnpicklingError) and wanted:
            raise MMACError(
                f"{path} is a pickle of Python objects ({wanted[1]}), which can run any code when loaded. "
                "Save model.state_dict() instead or, if you trust the file, pass --allow-pickle."
            ) from None
        reason = "not a tensor file" if "eights only" in str(error) else first_line(error)
        raise MMACError(
            f"{path} is not a readable checkpoint ({reason}). Give a whole safetensors or torch.save file."
        ) from None


def state_of(checkpoint: Any, path: Path) -> dict[str, Tensor]:
    """Find the state dict in a checkpoint."""
    if isinstance(checkpoint, nn.Module):
        return dict(checkpoint.state_dict())
    if isinstance(checkpoint, Mapping):
        nests = [key for key in NESTS if isinstance(checkpoint.get(key), Mapping | nn.Module)]
        if len(nests) > 1:
            raise MMACError(f"{path} has weights under both {' and '.join(nests)}. Save the right ones alone.")
        if nests:
            return state_of(checkpoint[nests[0]], path)
        if checkpoint and all(isinstance(value, Tensor) for value in checkpoint.values()):
            return dict(checkpoint)
    found = f"the keys {_some(list(checkpoint))}" if isinstance(checkpoint, Mapping) else "no dictionary"
    raise MMACError(f"{path} has {found}. Save a state dict, bare or under one of: {', '.join(NESTS)}.")


def bare(name: str) -> str:
    """A key without the prefixes of DataParallel and torch.compile."""
    return WRAPPERS.sub("", name).replace("._orig_mod.", ".")


def probed_size(state: Mapping[str, Tensor], probe: nn.Module, marker: int, axis: int) -> int | None:
    """A checkpoint's classes (axis 0) or input channels (axis 1), read where `probe` has `marker` of them."""
    given = {bare(name): tensor for name, tensor in state.items()}
    tensors = list(probe.state_dict().items())
    for name, tensor in tensors if axis else reversed(tensors):
        if tensor.shape[axis : axis + 1] == (marker,) and name in given and given[name].ndim > axis:
            return given[name].shape[axis]
    return None


def load_state(model: nn.Module, state: Mapping[str, Tensor], path: Path) -> None:
    """Copy weights into a model. Every key must match by name and shape; none is guessed."""
    own = model.state_dict()
    names = {bare(name): name for name in own}
    given = {names.get(bare(name), name): tensor for name, tensor in state.items()}
    problems = {
        "Missing": [k for k in own if k not in given and not k.endswith("num_batches_tracked")],
        "Unexpected": [k for k in given if k not in own],
        "Other shape": [
            f"{k} is {list(given[k].shape)}, not {list(own[k].shape)}"
            for k in own
            if k in given and given[k].shape != own[k].shape
        ],
    }
    if any(problems.values()):
        details = "".join(f"\n  {kind}: {_some(keys)}" for kind, keys in problems.items() if keys)
        raise MMACError(f"{path} does not fit the model.{details}\nName the architecture that it was trained as.")
    model.load_state_dict({**own, **given})


def _some(names: list[Any]) -> str:
    return ", ".join(map(str, names[:6])) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
