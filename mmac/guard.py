"""The guarded model: MMAC's bounded network and MMDF's verdicts, saved, loaded and exported."""

import hashlib
import json
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from mmac.bounds import Bounds, Clip
from mmac.detection import Detector, Verdict
from mmac.errors import MMACError, first_line
from mmac.files import replacing, write_atomically
from mmac.graph import pt2
from mmac.graph.devices import follow_input
from mmac.graph.network import Network
from mmac.graph.tracing import export, fingerprint, quiet
from mmac.hardware import pick_device
from mmac.inputs import as_images
from mmac.models.build import Normalised
from mmac.record import BOUNDS, FORMAT, MODEL, RECORD, Record, Summary


class Guard:
    """A model with learned bounds and a calibrated detector. Made by `mmac.repair` or `mmac.load`.

    It predicts in float32, on any number of images, and answers on the device that they came from.
    """

    def __init__(self, network: Network, bounds: Sequence[Bounds], detector: Detector, record: Record) -> None:
        self.network, self.detector, self.record = network, detector, record
        self.bounds: dict[str, Bounds] = dict(zip(record.sites, bounds, strict=True))

    @property
    def summary(self) -> Summary:
        """Clean accuracy before and after, the threshold, and whether π and θ are held."""
        return self.record.summary

    @property
    def clip(self) -> Clip:
        """The hook that applies the bounds."""
        return Clip(list(self.bounds.values()))

    def bounded(self, images: Any) -> Tensor:
        """MMAC: the logits of the bounded network."""
        x = as_images(images, self.network.shape)
        return self.network.logits(x, self.clip).to(x.device)

    def predict(self, images: Any) -> Verdict:
        """MMDF: each image's label, whether it is flagged as triggered, its score and its p-value."""
        x = as_images(images, self.network.shape)
        verdict = self.detector(self.network.logits(x), self.network.logits(x, self.clip))
        return Verdict(*(field.to(x.device) for field in verdict))

    def bounds_file(self) -> bytes:
        """The bounds and the calibration scores, as safetensors."""
        tensors = {"scores": self.detector.scores}
        for name, bounds in self.bounds.items():
            tensors |= {f"{side}/{name}": t for side, t in bounds._asdict().items() if t is not None}
        return safetensors.torch.save({name: t.cpu().clone() for name, t in tensors.items()})

    def save(self, folder: str | Path) -> None:
        """Write the bounds, the calibration and the traced model into `folder`."""
        for name, content in self.record.files(self.bounds_file(), pt2.dumps(self.network.program)).items():
            write_atomically(Path(folder) / name, content)

    def export(self, path: str | Path) -> None:
        """Write a `.pt2` or `.onnx` file that runs without this package, on a batch of any size.

        It maps float NCHW images in [0, 1] to (label, flagged, score, p_value).
        """
        path = Path(path)
        check_export(path)
        program = export(_Standalone(self), torch.zeros(2, *self.network.shape))
        with replacing(path) as scratch, quiet():
            if path.suffix.lower() == ".pt2":
                follow_input(program)
                scratch.write_bytes(pt2.dumps(program))
                return
            try:
                onnx = torch.onnx.export(
                    program, input_names=["images"], output_names=list(Verdict._fields), verbose=False
                )
            except torch.onnx.OnnxExporterError as error:
                raise MMACError(f"ONNX can't express this model ({first_line(error)}). Export a .pt2.") from None
            assert onnx is not None
            onnx.save(scratch, external_data=False)


def check_export(path: Path) -> None:
    """Refuse a file name that `Guard.export` could not write."""
    if path.suffix.lower() not in (".pt2", ".onnx"):
        raise MMACError(f"Can't tell the format of {path}. End the name in .pt2 or .onnx.")
    if path.suffix.lower() == ".onnx" and find_spec("onnxscript") is None:
        raise MMACError("ONNX export is not installed. In the checkout, run: pip install '.[onnx]'")


class _Standalone(nn.Module):
    """A CPU copy of a guard, as one module with plain tensors for outputs."""

    def __init__(self, guard: Guard) -> None:
        super().__init__()
        self.network = Network(guard.network.program, torch.device("cpu"))
        self.detector = Detector(guard.detector.scores.cpu(), guard.record.config)
        self.bounds = nn.ModuleList(nn.Module() for _ in guard.bounds)
        for holder, bounds in zip(self.bounds, guard.bounds.values(), strict=True):
            for side, values in bounds._asdict().items():
                holder.register_buffer(side, None if values is None else values.cpu().clone())

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        clip = Clip([Bounds(holder.upper, holder.lower) for holder in self.bounds])  # type: ignore[arg-type]
        return tuple(self.detector(self.network(images), self.network(images, clip)))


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
            return Record(**data)
    except (ValueError, KeyError, TypeError) as error:
        raise MMACError(f"{path} is damaged ({first_line(error)}). Restore it, or repair again.") from None
    raise MMACError(f"{path} has format {data['format']}, and this mmac reads up to {FORMAT}. Upgrade mmac.")
