"""The guarded model: MMAC's bounded network and MMDF's verdicts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from mmac.core.files import write_atomically
from mmac.core.inputs import as_images
from mmac.graph import pt2
from mmac.graph.network import Network
from mmac.guard.calibration import Verdict
from mmac.guard.detector import Detector
from mmac.guard.exporting import write_export
from mmac.guard.record import Record, Summary
from mmac.method.bounds import Bounds, Clip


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
        write_export(self.network, list(self.bounds.values()), self.detector, Path(path))
