"""How cost grows with trials, with the clean set and with classes."""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

import psutil
import torch

import mmac
from benchmarks.measure import apart, repeated, spread
from benchmarks.sweep import command
from mmac.data.dataset import load_dataset
from mmac.models.build import architecture
from mmac.specs import DatasetSpec, ModelSpec
from mmac_ray.presets import built_in


def trivial_search(trials: int, folder: Path) -> tuple[float, float, float]:
    """Seconds a trial from the first until all is recorded, and the driver's GB at the first and the last."""
    study = built_in().but(
        attacks={"trigger": "badnet", "poison_rate": 0.1}, repair={"steps": 1, "pi": 0}, search={"trials": trials}
    )
    driver = psutil.Popen(command(study, folder), stdout=subprocess.PIPE, text=True)
    marks = [(time.time(), driver.memory_info().rss / 1e9) for line in driver.stdout if line.startswith("trial ")]
    assert driver.wait() == 0
    return (((folder / "results.parquet").stat().st_mtime - marks[0][0]) / (trials - 1), marks[0][1], marks[-1][1])


def repair_times(images: torch.Tensor, classes: int) -> list[float]:
    """Default repairs of an untrained slim ResNet, on images labelled by it. π is off, so that none falls back."""
    torch.manual_seed(0)
    model = architecture(ModelSpec(), 3, classes).eval()
    with torch.no_grad():
        labels = torch.cat([model(part / 255).argmax(1) for part in images.split(100)])
    return repeated(partial(mmac.repair, model, images, labels, mmac.RepairConfig(pi=0, device="cpu")), 2)


def run(data: Path | None) -> None:
    """Print each ratio."""
    with tempfile.TemporaryDirectory() as scratch:
        costs = {}
        for trials in (100, 1000):
            costs[trials], first, last = trivial_search(trials, Path(scratch, str(trials)))
            print(
                f"  {trials} trials: {1000 * costs[trials]:.0f} ms each; driver {first:.2f} to {last:.2f} GB",
                flush=True,
            )
    print(f"  a trial of 1,000 costs {costs[1000] / costs[100]:.2f} times one of 100")
    images = torch.tensor(load_dataset(DatasetSpec(name="cifar10", path=data)).test.images)
    first = 0.0
    for count, classes in ((500, 10), (5000, 10), (500, 100), (500, 1000)):
        times, memory = apart(repair_times, images[:count].clone(), classes)
        first = first or median(times)
        print(
            f"  {count} images, {classes} classes: {spread(times, digits=1)}, "
            f"{median(times) / first:.2f} times, {memory:.2f} GB",
            flush=True,
        )
