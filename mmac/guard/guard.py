"""The guarded model: its verdicts, MMAC's bounded network, and the repair as one module."""

import copy
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from mmac.core.checkpoints import dumps
from mmac.core.errors import MMACError
from mmac.core.files import write_atomically
from mmac.core.hardware import CPU, exact
from mmac.core.inputs import as_images
from mmac.core.pixels import as_float
from mmac.graph import pt2
from mmac.graph.network import Network
from mmac.guard.calibration import Reasoned, Verdict
from mmac.guard.detector import Detector
from mmac.guard.exporting import check_export, write_export
from mmac.guard.fusion import Fusion
from mmac.guard.record import Record, Summary
from mmac.guard.repaired import RepairedModel, View
from mmac.method.bounds import Bounds, Clip


class Guard:
    """A model with learned bounds and a calibrated detector. Made by `mmac.repair` or `mmac.load`.

    It predicts in float32, on any number of images, and answers on the device that they came from.
    """

    def __init__(self, network: Network, bounds: Sequence[Bounds], detector: Detector | Fusion, record: Record) -> None:
        self.network, self.record = network, record
        self.fusion = detector if isinstance(detector, Fusion) else None
        self.detector = detector.calibration if isinstance(detector, Fusion) else detector
        self.bounds: dict[str, Bounds] = dict(zip(record.sites, bounds, strict=True))

    @classmethod
    def of(cls, network: Network, record: Record, bounds_file: bytes) -> "Guard":
        """Put what `bounds_file` wrote on a network."""
        tensors = {name: t.to(network.device) for name, t in safetensors.torch.load(bounds_file).items()}
        bounds = [Bounds(tensors.pop(f"upper/{name}"), tensors.pop(f"lower/{name}", None)) for name in record.sites]
        if [(len(b.upper), b.lower is not None) for b in bounds] != [(s.channels, s.two_sided) for s in network.sites]:
            raise MMACError("The model's activations are not those that were bounded. Build it as for the repair.")
        if record.config.method == "mmdf":
            return cls(network, bounds, Detector(tensors["scores"], record.config), record)
        return cls(network, bounds, Fusion(network, bounds, tensors, record.config), record)

    @property
    def summary(self) -> Summary:
        """Clean accuracy before and after, the threshold, whether π and θ are held, and any suspect images."""
        return self.record.summary

    @property
    def clip(self) -> Clip:
        """The hook that applies the bounds."""
        return Clip(list(self.bounds.values()))

    @cached_property
    def repaired(self) -> nn.Module:
        """One plain module from float NCHW images in [0, 1] to logits. It flags nothing, and is the weaker defense.

        It is a copy, so moving or training it leaves the guard alone. Under MMDF it is the bounded network.
        """
        if self.fusion:
            return copy.deepcopy(self.fusion.repaired)
        return RepairedModel(self.network, list(self.bounds.values()), View())

    @torch.no_grad()
    def repaired_logits(self, images: Any) -> Tensor:
        """What `repaired` gives, for any number of images in any form that `predict` takes."""
        x, network = as_images(images, self.network.shape), self.network
        module = self.fusion.repaired if self.fusion else self.repaired
        with exact(network.device):
            return torch.cat([module(as_float(part.to(network.device))) for part in network.pieces(x)]).to(x.device)

    def bounded(self, images: Any) -> Tensor:
        """MMAC: the logits of the original weights under the bounds."""
        x = as_images(images, self.network.shape)
        return self.network.logits(x, self.clip).to(x.device)

    def predict(self, images: Any) -> Reasoned:
        """Each image's label, whether it is flagged as triggered, its score and its p-value.

        The verdict's `signal` names what raised each flag.
        """
        x = as_images(images, self.network.shape)
        if self.fusion is None:
            verdict = self.detector(self.network.logits(x), self.network.logits(x, self.clip))
            return Reasoned.of(verdict, {"eq4": verdict.score}, x.device)
        return self.fusion.reasoned(*self.fusion.examine(x), x.device)

    def bounds_file(self) -> bytes:
        """The bounds, the calibration scores and all else that was learned, as safetensors."""
        tensors = dict(self.fusion.learned if self.fusion else {}) | {"scores": self.detector.scores}
        for name, bounds in self.bounds.items():
            tensors |= {f"{side}/{name}": t for side, t in bounds._asdict().items() if t is not None}
        return dumps(tensors)

    def files(self) -> dict[str, bytes]:
        """The content of its folder."""
        return self.record.files(self.bounds_file(), pt2.dumps(self.network.program))

    def save(self, folder: str | Path) -> None:
        """Write all that was learned, the repaired weights included, and the traced model into `folder`."""
        for name, content in self.files().items():
            write_atomically(Path(folder) / name, content)

    def export(self, path: str | Path, repaired: bool = False) -> None:
        """Write a `.pt2` or `.onnx` file that runs without this package, on a batch of any size.

        It maps float NCHW images in [0, 1] to (label, flagged, score, p_value), or with `repaired`, to logits.
        """
        check_export(path := Path(path))
        here = Guard.of(Network(self.network.program, CPU), self.record, self.bounds_file())
        module = here.repaired if repaired else here.fusion or _MMDF(here)
        write_export(module, self.network.shape, ["logits"] if repaired else Verdict._fields, path)


class _MMDF(nn.Module):
    def __init__(self, guard: Guard) -> None:
        super().__init__()
        self.network, self.bounded, self.detector = guard.network, guard.repaired, guard.detector

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        return tuple(field.detach() for field in self.detector(self.network(images), self.bounded(images)))
