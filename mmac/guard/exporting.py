"""A guard as one file that runs without this package."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from mmac.core.errors import MMACError, first_line
from mmac.core.files import replacing
from mmac.graph import pt2
from mmac.graph.devices import follow_input
from mmac.graph.network import Network
from mmac.graph.tracing import export, quiet
from mmac.guard.calibration import Verdict
from mmac.guard.detector import Detector
from mmac.method.bounds import Bounds, Clip


def check_export(path: Path) -> None:
    """Refuse a file name that `Guard.export` could not write."""
    if path.suffix.lower() not in (".pt2", ".onnx"):
        raise MMACError(f"Can't tell the format of {path}. End the name in .pt2 or .onnx.")
    if path.suffix.lower() == ".onnx" and find_spec("onnxscript") is None:
        raise MMACError("ONNX export is not installed. In the checkout, run: pip install '.[onnx]'")


def write_export(network: Network, bounds: Sequence[Bounds], detector: Detector, path: Path) -> None:
    """Write a guard's parts as the format that `path` ends in."""
    check_export(path)
    program = export(_Standalone(network, bounds, detector), torch.zeros(2, *network.shape))
    with replacing(path) as scratch, quiet():
        if path.suffix.lower() == ".pt2":
            follow_input(program)
            scratch.write_bytes(pt2.dumps(program))
            return
        try:
            onnx = torch.onnx.export(program, input_names=["images"], output_names=list(Verdict._fields), verbose=False)
        except torch.onnx.OnnxExporterError as error:
            raise MMACError(f"ONNX can't express this model ({first_line(error)}). Export a .pt2.") from None
        assert onnx is not None
        onnx.save(scratch, external_data=False)


class _Standalone(nn.Module):
    """A CPU copy of a guard, as one module with plain tensors for outputs."""

    def __init__(self, network: Network, bounds: Sequence[Bounds], detector: Detector) -> None:
        super().__init__()
        self.network = Network(network.program, torch.device("cpu"))
        self.detector = Detector(detector.scores.cpu(), detector.config)
        self.bounds = nn.ModuleList(nn.Module() for _ in bounds)
        for holder, sides in zip(self.bounds, bounds, strict=True):
            for side, values in sides._asdict().items():
                holder.register_buffer(side, None if values is None else values.cpu().clone())

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        clip = Clip([Bounds(holder.upper, holder.lower) for holder in self.bounds])  # type: ignore[arg-type]
        return tuple(self.detector(self.network(images), self.network(images, clip)))
