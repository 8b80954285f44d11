"""Today's repairs, verdict and training, against those of the releases, each run from its own commit."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor, fx, nn

from benchmarks.keep import RESULTS
from benchmarks.measure import spread
from mmac.core.errors import MMACError
from mmac.data.dataset import Cut, load_dataset
from mmac.data.spec import DatasetSpec
from mmac.models.spec import ModelSpec
from mmac.models.start import starting_model

CHECKOUT, WEIGHTS = RESULTS.parent, Path("data/checkpoints/resnet20-clean.th")
FLOWERS = Path("data/flowers-128.tar.gz")
FIRST, SECOND = "f02735f", "4a5b92d"
# What is timed, against which release, and in how many turns.
TIMINGS = (
    ("repair", FIRST, 5),
    ("repair", SECOND, 3),
    ("verdict 256", SECOND, 15),
    ("verdict 1", SECOND, 40),
    ("mmdf", SECOND, 5),
    ("training", SECOND, 10),
)
# It uses only what every release has. The model is a traced graph, which needs none of mmac's classes.
SERVER = """
import copy, sys, time, torch, mmac
assert mmac.__file__.startswith(sys.argv[1])
model, images, labels = torch.load("subject.pt", weights_only=False)
for turn, request in enumerate(sys.stdin):
    started = time.perf_counter()
    if request == "repair\\n":
        guard = mmac.repair(model, images, labels, mmac.RepairConfig(device="cpu"))
    elif request == "mmdf\\n":
        mmac.repair(model, images, labels, mmac.RepairConfig.mmdf(device="cpu"))
    elif request == "training\\n":
        from mmac.training.loop import TrainConfig, Training
        trained = copy.deepcopy(model).train().to(memory_format=torch.channels_last)
        loss = lambda x, y, generator: torch.nn.functional.cross_entropy(trained(x), y)
        Training(trained.parameters(), loss, images, labels, TrainConfig(), 0).run()
    else:
        size = int(request.split()[1])
        for batch in images.roll(-20 * turn, 0).split(size)[: max(20 // size, 1)]:
            guard.predict(batch)
    print((time.perf_counter() - started) / (20 if request == "verdict 1\\n" else 1), flush=True)
"""


def run(data: Path | None) -> None:
    """On ResNet-20. The first release's default repair is MMDF, and the second's is a guard."""
    if not WEIGHTS.is_file():
        raise MMACError(f"This benchmark needs {WEIGHTS}. docs/results.md says where it comes from.")
    spec = ModelSpec(name="resnet20", weights=WEIGHTS, mean=(0.485, 0.456, 0.406), std=(0.229, 0.224, 0.225))
    test = load_dataset(DatasetSpec(name="cifar10", path=data)).test
    images, labels = map(torch.tensor, test.take(Cut(test.labels, 50, 0.2).clean(50)))
    compare(starting_model(spec, 3, 10)[1].eval(), images / 255, labels, TIMINGS)


def photographs(data: Path | None, turns: int = 3) -> None:
    """The guard of a pretrained ResNet-18 with a new last layer, on 500 flowers at 112 pixels."""
    if not FLOWERS.is_file():
        raise MMACError(f"This benchmark needs {FLOWERS}. docs/results.md says where it comes from.")
    flowers = load_dataset(DatasetSpec(name="folder", path=FLOWERS, size=112, test_every=2))
    network, model = starting_model(ModelSpec(name="timm:resnet18.a1_in1k", pretrained=True), 3, flowers.classes)
    head, network.fc = network.get_submodule("fc"), nn.Identity()
    with torch.no_grad():
        features = torch.cat([model.eval()(part / 255) for part in torch.tensor(flowers.train.images).split(32)])
    fitted = LogisticRegression(max_iter=1000).fit(features, flowers.train.labels)
    head.load_state_dict({"weight": torch.tensor(fitted.coef_), "bias": torch.tensor(fitted.intercept_)})
    network.fc = head
    images, labels = map(torch.tensor, flowers.test.take(Cut(flowers.test.labels, 100, 0.2).clean(100)))
    compare(model, images / 255, labels, [("repair", SECOND, turns)])


def compare(model: nn.Module, images: Tensor, labels: Tensor, timings: Sequence[tuple[str, str, int]]) -> None:
    """Print each timing's seconds, and their ratio to the release's."""
    with tempfile.TemporaryDirectory() as scratch:
        torch.save((fx.symbolic_trace(model), images, labels), Path(scratch, "subject.pt"))
        folders = {"now": CHECKOUT} | {commit: _extracted(commit, Path(scratch)) for commit in (FIRST, SECOND)}
        with ExitStack() as stack:
            servers = {name: stack.enter_context(_server(folder, scratch)) for name, folder in folders.items()}
            for what, commit, turns in timings:
                # The two take turns, and each goes first as often, since a machine's speed drifts.
                orders = (("now", commit)[:: (-1) ** turn] for turn in range(turns))
                times = [{name: _seconds(servers[name], what) for name in order} for order in orders]
                now, ratios = [each["now"] for each in times], [each["now"] / each[commit] for each in times]
                print(f"  {what}: {spread(now, digits=4)}, {spread(ratios, f' times that of {commit}')}", flush=True)


def _extracted(commit: str, scratch: Path) -> Path:
    archive = subprocess.run(["git", "-C", CHECKOUT, "archive", commit, "mmac"], capture_output=True)
    if archive.returncode:
        raise MMACError(f"This benchmark needs the commit {commit}. Run it in a whole clone of the project.")
    (folder := scratch / commit).mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def _server(folder: Path, scratch: str) -> "subprocess.Popen[str]":
    """A process that runs one commit's code, and waits for requests. It ends when its input is closed."""
    command, env = [sys.executable, "-W", "ignore", "-c", SERVER, str(folder)], os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.Popen(command, cwd=scratch, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _seconds(server: "subprocess.Popen[str]", request: str) -> float:
    assert server.stdin is not None and server.stdout is not None
    time.sleep(0.05)  # the other's threads spin for a moment after their work
    print(request, file=server.stdin, flush=True)
    return float(server.stdout.readline())
