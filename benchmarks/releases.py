"""Today's default repair and verdict on ResNet-20, against those of the releases, each run from its own commit."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from torch import fx

from benchmarks.keep import RESULTS
from benchmarks.measure import spread
from mmac.core.errors import MMACError
from mmac.data.dataset import Cut, load_dataset
from mmac.data.spec import DatasetSpec
from mmac.models.spec import ModelSpec
from mmac.models.start import starting_model

CHECKOUT, WEIGHTS = RESULTS.parent, Path("data/checkpoints/resnet20-clean.th")
FIRST, SECOND, ROUNDS = "f02735f", "4a5b92d", 2
# It uses only what every release has. The model is a traced graph, which needs none of mmac's classes.
TIMED = """
import json, statistics, sys, time, torch, mmac
assert mmac.__file__.startswith(sys.argv[1])
model, images, labels = torch.load("subject.pt", weights_only=False)
def seconds(work, *arguments):
    started = time.perf_counter()
    return work(*arguments), time.perf_counter() - started
guard, repair = seconds(mmac.repair, model, images, labels, mmac.RepairConfig(device="cpu"))
def verdict(size, count):
    return statistics.median(seconds(guard.predict, images.roll(-size * i, 0)[:size])[1] for i in range(count))
print(json.dumps({"repair": repair, "verdict, batch 256": verdict(256, 5), "verdict, batch 1": verdict(1, 200)}))
"""


def run(data: Path | None) -> None:
    """The repair is compared with the first release's, which is MMDF, and the verdict with the second's guard."""
    if not WEIGHTS.is_file():
        raise MMACError(f"This benchmark needs {WEIGHTS}. docs/results.md says where it comes from.")
    spec = ModelSpec(name="resnet20", weights=WEIGHTS, mean=(0.485, 0.456, 0.406), std=(0.229, 0.224, 0.225))
    test = load_dataset(DatasetSpec(name="cifar10", path=data)).test
    images, labels = map(torch.tensor, test.take(Cut(test.labels, 50, 0.2).clean(50)))
    with tempfile.TemporaryDirectory() as scratch:
        model = fx.symbolic_trace(starting_model(spec, 3, 10)[1].eval())
        torch.save((model, images / 255, labels), Path(scratch, "subject.pt"))
        folders = {"now": CHECKOUT} | {commit: _extracted(commit, Path(scratch)) for commit in (FIRST, SECOND)}
        rounds = [{name: _timed(folder, scratch) for name, folder in folders.items()} for _ in range(ROUNDS)]
    for what, commit in (
        ("repair", FIRST),
        ("repair", SECOND),
        ("verdict, batch 256", SECOND),
        ("verdict, batch 1", SECOND),
    ):
        now, ratios = ([each["now"][what] / (each[commit][what] if by else 1) for each in rounds] for by in (0, 1))
        print(f"  {what}: {spread(now, digits=4)}, {spread(ratios, f' times that of {commit}')}")


def _extracted(commit: str, scratch: Path) -> Path:
    archive = subprocess.run(["git", "-C", CHECKOUT, "archive", commit, "mmac"], capture_output=True)
    if archive.returncode:
        raise MMACError(f"This benchmark needs the commit {commit}. Run it in a whole clone of the project.")
    (folder := scratch / commit).mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def _timed(folder: Path, scratch: str) -> dict[str, float]:
    command, env = [sys.executable, "-W", "ignore", "-c", TIMED, str(folder)], os.environ | {"PYTHONPATH": str(folder)}
    times: dict[str, float] = json.loads(subprocess.check_output(command, cwd=scratch, env=env))
    return times
