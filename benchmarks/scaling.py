"""How cost grows with trials, with the clean set and with classes."""

import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import torch

import mmac
from benchmarks.measure import apart, repeated, spread
from benchmarks.studies import sweep
from mmac.data.dataset import load_dataset
from mmac.data.spec import DatasetSpec
from mmac.models.build import architecture
from mmac.models.spec import ModelSpec
from mmac_ray.storage.folder import RESULTS
from mmac_ray.study.presets import built_in


def trials(data: Path | None) -> None:
    """Searches whose repairs are one step on a digit classifier, so that the driver and MLflow are the cost."""
    study = built_in().but(attacks={"trigger": "badnet", "poison_rate": 0.1}, repair={"steps": 1})
    costs = {}
    with tempfile.TemporaryDirectory() as scratch:
        for count in (100, 1000):
            swept = sweep(study.but(search={"trials": count}), Path(scratch, str(count)))
            recorded = (swept.folder / RESULTS).stat().st_mtime - swept.began
            costs[count] = (recorded - swept.trials[0].seconds) / (count - 1)
            memory = ", ".join(f"{swept.trials[i].memory:.3f}" for i in (count // 10, count // 2, -1))
            print(
                f"  {count} trials: {1000 * costs[count]:.0f} ms each until recorded; "
                f"the driver's GB after a tenth, half and all of them: {memory}",
                flush=True,
            )
    print(f"  one of 1,000 costs {costs[1000] / costs[100]:.2f} times one of 100")


def repair_times(images: torch.Tensor, classes: int) -> list[float]:
    """Thorough repairs of an untrained slim ResNet, on images labelled by it. π is off, so that none falls back."""
    torch.manual_seed(0)
    model = architecture(ModelSpec(), 3, classes).eval()
    with torch.no_grad():
        labels = torch.cat([model(part / 255).argmax(1) for part in images.split(100)])
    return repeated(partial(mmac.repair, model, images, labels, mmac.RepairConfig.thorough(pi=0, device="cpu")), 2)


def size(data: Path | None) -> None:
    """Ten times the clean set, and ten and a hundred times the classes."""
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
