"""A guard, or its repaired model, as one file that runs without this package."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mmac.core.errors import MMACError, first_line
from mmac.core.files import replacing
from mmac.graph import pt2
from mmac.graph.devices import follow_input
from mmac.graph.tracing import export, quiet


class _WithoutAutocast(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, images: Tensor) -> Any:
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return self.module(images)


def check_export(path: Path) -> None:
    """Refuse a file name that `Guard.export` could not write."""
    if path.suffix.lower() not in (".pt2", ".onnx"):
        raise MMACError(f"Can't tell the format of {path}. End the name in .pt2 or .onnx.")
    if path.suffix.lower() == ".onnx" and find_spec("onnxscript") is None:
        raise MMACError("ONNX export is not installed. Run: pip install onnx onnxscript")


def write_export(
    module: nn.Module, shape: Sequence[int], outputs: Sequence[str], path: Path, float32: bool = False
) -> None:
    """Write a module on the CPU, which takes images of this shape, in the format that `path` ends in.

    With `float32`, a `.pt2` file ignores the autocast of whoever calls it.
    """
    program = export(module.eval(), example := torch.zeros(2, *shape))
    with replacing(path) as scratch, quiet():
        if path.suffix.lower() == ".pt2":
            follow_input(program)
            # A second trace, since `follow_input` does not reach inside the block that an autocast becomes.
            program = export(_WithoutAutocast(program.module()), example) if float32 else program
            scratch.write_bytes(pt2.dumps(program))
            return
        try:
            onnx = torch.onnx.export(program, input_names=["images"], output_names=list(outputs), verbose=False)
        except torch.onnx.OnnxExporterError as error:
            raise MMACError(f"ONNX can't express this model ({first_line(error)}). Export a .pt2.") from None
        assert onnx is not None
        in_functions = [node for function in onnx.model.functions.values() for node in function.all_nodes()]
        for node in (*onnx.model.graph.all_nodes(), *in_functions):
            node.metadata_props.clear()  # its stack trace names this machine's folders
        onnx.save(scratch, external_data=False)
