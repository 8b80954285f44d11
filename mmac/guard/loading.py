"""Opening a saved guard."""

import hashlib
import json
from pathlib import Path

import safetensors.torch
from torch import nn

from mmac.core.errors import MMACError, first_line
from mmac.core.hardware import pick_device
from mmac.graph import pt2
from mmac.graph.network import Network
from mmac.graph.tracing import fingerprint
from mmac.guard.detector import Detector
from mmac.guard.guard import Guard
from mmac.guard.record import BOUNDS, FORMAT, MODEL, RECORD, Record
from mmac.method.bounds import Bounds
from mmac.models.build import Normalised


def load(folder: str | Path, model: nn.Module | None = None, device: str = "auto") -> Guard:
    """Open a saved guard, around `model` or else around the traced model in its folder.

    Raises `MMACError` if the model's weights are not those that the bounds were fitted on.
    """
    folder = Path(folder)
    record = _read_record(folder)

    def read(name: str) -> bytes:
        path = folder / name
        content = path.read_bytes() if path.is_file() else b""
        if hashlib.sha256(content).hexdigest() != record.checksums.get(name):
            raise MMACError(f"{path} is missing or not the file that was saved. Restore it, or repair again.")
        return content

    if model is None:
        network = Network(pt2.loads(read(MODEL), str(folder / MODEL)), pick_device(device))
    else:
        if (record.mean or record.std) and fingerprint(model) != record.fingerprint:
            model = Normalised(model, record.mean or (0.0,), record.std or (1.0,))
        if fingerprint(model) != record.fingerprint:
            raise MMACError(
                f"The guard in {folder} was fitted on other weights than this model's. Load the same "
                "checkpoint, or repair this model."
            )
        network = Network.of(model, record.shape, pick_device(device))
    return assemble(network, record, read(BOUNDS))


def assemble(network: Network, record: Record, bounds_file: bytes) -> Guard:
    """Put saved bounds on a network."""
    tensors = {name: t.to(network.device) for name, t in safetensors.torch.load(bounds_file).items()}
    bounds = [Bounds(tensors[f"upper/{name}"], tensors.get(f"lower/{name}")) for name in record.sites]
    if [(len(b.upper), b.lower is not None) for b in bounds] != [(s.channels, s.two_sided) for s in network.sites]:
        raise MMACError("The model's activations are not those that were bounded. Build it as for the repair.")
    return Guard(network, bounds, Detector(tensors["scores"], record.config), record)


def _read_record(folder: Path) -> Record:
    path = folder / RECORD
    if not path.is_file():
        raise MMACError(f"{folder} has no {RECORD}. Give the folder that `mmac repair` or `guard.save` wrote.")
    try:
        data = json.loads(path.read_bytes())
        if data["format"] <= FORMAT:
            return Record.stored(data)
    except (ValueError, KeyError, TypeError) as error:
        raise MMACError(f"{path} is damaged ({first_line(error)}). Restore it, or repair again.") from None
    raise MMACError(f"{path} has format {data['format']}, and this mmac reads up to {FORMAT}. Upgrade mmac.")
