"""A guarded prediction, against one plain eager forward pass."""

from pathlib import Path

import torch

import mmac
from benchmarks.measure import seconds, spread
from benchmarks.subject import resnet18


@torch.no_grad()
def run(data: Path | None) -> None:
    """Print the ratio at batch 256, from alternating calls."""
    model, images, labels = resnet18(data)
    guard, x = (mmac.repair(model, images, labels, mmac.RepairConfig.mmdf(steps=1, pi=0, device="cpu")), images[:256])
    pairs = [(seconds(lambda: model(x)), seconds(lambda: guard.predict(x))) for _ in range(8)][1:]
    print(f"  plain forward: {spread([plain for plain, _ in pairs])}")
    print(f"  guarded: {spread([guarded / plain for plain, guarded in pairs], ' times that')}")
