"""Opening a saved guard."""

import hashlib
import json
from pathlib import Path

from torch import nn

from mmac.core.errors import MMACError, first_line
from mmac.core.files import staged
from mmac.core.hardware import CPU, pick_device, without_autocast
from mmac.graph import pt2
from mmac.graph.network import Network
from mmac.graph.tracing import Logits, fingerprint
from mmac.guard.guard import Guard
from mmac.guard.record import BOUNDS, FORMAT, MODEL, RECORD, Record
from mmac.models.build import Normalised


def load(folder: str | Path, model: nn.Module | None = None, device: str = "auto") -> Guard:
    """Open a saved guard, around `model` or else around the traced model in its folder.

    Raises `MMACError` if the model's weights are not those that the bounds were fitted on.
    """
    folder = Path(folder)
    record = _read_record(folder)

    def read(name: str) -> bytes:
        path, checksum = folder / name, record.checksums.get(name, "")
        for each in filter(Path.is_file, (path, staged(path, checksum[:16].replace("/", "")))):
            if hashlib.sha256(content := each.read_bytes()).hexdigest() == checksum:
                return content
        raise MMACError(f"{path} is missing or not the file that was saved. Restore it, or repair again.")

    if model is None:
        network = Network(pt2.loads(read(MODEL), str(folder / MODEL)), pick_device(device))
    else:
        if (record.mean or record.std or record.bgr) and fingerprint(model) != record.fingerprint:
            model = Normalised(model, record.mean or (0.0,), record.std or (1.0,), record.bgr)
        if fingerprint(model) != record.fingerprint:
            raise MMACError(
                f"The guard in {folder} was fitted on other weights than this model's. Load the same "
                "checkpoint, or repair this model."
            )
        with without_autocast(CPU), without_autocast(chosen := pick_device(device)):
            network = Network.of(Logits(model, record.output), record.shape, chosen)
            if len(network.sites) > len(record.sites):
                network = Network.of(Logits(model, record.output), record.shape, chosen, gates=False)
    return assemble(network, record, read(BOUNDS))


def assemble(network: Network, record: Record, bounds_file: bytes) -> Guard:
    """Put saved bounds on a network."""
    return Guard.of(network, record, bounds_file)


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
