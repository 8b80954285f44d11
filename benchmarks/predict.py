"""A guarded prediction, against one plain eager forward pass; and the same under ONNX Runtime."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import onnxruntime
import torch
from torch import Tensor

import mmac
from benchmarks.measure import in_turns
from benchmarks.subject import resnet18
from mmac.guard.exporting import write_export

ROUNDS = {256: 4, 1: 100}  # by batch size


def compare(runners: Mapping[str, Callable[[Tensor], object]], images: Tensor) -> None:
    """Print each one's time against the first's, from calls that take turns. Each round has other images."""

    def on_next(run: Callable[[Tensor], object], batches: Iterator[Tensor]) -> object:
        return run(next(batches))

    for size, count in ROUNDS.items():
        batches = [images.roll(-size * turn, 0)[:size].clone() for turn in range(count)]
        works = {f"batch {size}, {name}": partial(on_next, run, cycle(batches)) for name, run in runners.items()}
        for warming in works.values():
            warming()
        in_turns(works, count, " ms", 1000)


def served(path: Path) -> Callable[[Tensor], Any]:
    """An ONNX file as a function. Its threads sleep between calls, so that sessions can take turns."""
    options = onnxruntime.SessionOptions()
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    return lambda x: session.run(None, {session.get_inputs()[0].name: x.numpy()})


@torch.no_grad()
def run(data: Path | None) -> None:
    """The guard's fit is short, since what it learns does not change its cost."""
    model, images, labels = resnet18(data)
    guard = mmac.repair(model, images, labels, mmac.RepairConfig(steps=1, pi=0, device="cpu"))
    print(f"  filters: {', '.join(guard.summary.filters) or 'none'}")
    compare({"plain forward": model, "guard.predict": guard.predict, "guard.repaired": guard.repaired}, images)
    with tempfile.TemporaryDirectory() as scratch:
        files = {name: Path(scratch, f"{name}.onnx") for name in ("plain ONNX", "the guard's", "the repaired model's")}
        plain, guarded, repaired = files.values()
        write_export(model, guard.network.shape, ["logits"], plain)
        guard.export(guarded)
        guard.export(repaired, repaired=True)
        compare({name: served(path) for name, path in files.items()}, images)
