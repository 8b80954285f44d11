"""python -m benchmarks.gpu: a victim's training and three repairs on a GPU, each beside the authors' recipe.

Each piece writes a file of its own. `--rehearse` runs a few steps of each on the CPU, to try the code and the data.
"""

import copy
import json
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from statistics import median
from typing import Annotated, Any
from unittest import mock

import torch
import torch.nn.functional as F
import typer

import mmac
from benchmarks.keep import RESULTS
from benchmarks.measure import repeated, seconds, spread
from benchmarks.repair import authors_on
from mmac.attacks.spec import AttackSpec
from mmac.cli.errors import friendly
from mmac.core.capture import SWITCH
from mmac.core.errors import MMACError, suggestion
from mmac.core.files import write_atomically
from mmac.core.hardware import CPU, pick_device
from mmac.data.dataset import Cut, Dataset, load_dataset
from mmac.data.spec import DatasetSpec
from mmac.experiments.eval_set import EvalSet
from mmac.experiments.spec import VictimSpec
from mmac.experiments.victims import Victim, tensors
from mmac.models.spec import ModelSpec
from mmac.training.config import TrainConfig
from mmac_ray.tracking.provenance import origin

FORMAT = 1
FOLDER = RESULTS / "gpu"
REPAIRS = {"published": mmac.RepairConfig.published(), "short": mmac.RepairConfig.mmdf(), "guard": mmac.RepairConfig()}
PIECES = ("training", *REPAIRS)
TIMED_STEPS = 30  # of the authors' recipes, whose whole times are extrapolated
REHEARSAL = {"steps": 1, "maxima_steps": 1, "maxima_per_class": 1, "batch_size": 8, "pi": 0}


@dataclass
class Bench:
    """A BadNet victim of the paper's architecture, its clean set and its exam. A rehearsal's are small."""

    data: Dataset
    device: torch.device
    rehearsal: bool

    def __post_init__(self) -> None:
        cut = Cut(self.data.test.labels, 50, 0.2, 5 if self.rehearsal else None)
        self.clean = tensors(self.data.test.take(cut.clean(10 if self.rehearsal else 50)), self.device)
        self.report = tensors(self.data.test.take(cut.report), self.device)
        self.steps, self.repeats = (1, 1) if self.rehearsal else (TIMED_STEPS, 3)

    def train(self) -> Victim:
        """A new victim, by the fast recipe."""
        model, config = ModelSpec(name="resnet18"), TrainConfig.fast()
        if self.rehearsal:
            model, config = ModelSpec(name="resnet10_slim"), config.but(epochs=1, batch_size=32)
        spec = VictimSpec(model=model, train=config, attack=AttackSpec(trigger="badnet"), seed=0)
        victim = Victim(spec, self.data, self.device)
        list(victim.learn(None, self.data.test, mmac.RepairConfig(), due=lambda: False))
        return victim

    @cached_property
    def victim(self) -> Victim:
        """The one that is repaired."""
        return self.train()

    def timed(self, work: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
        """The last result of `work`, and its seconds: first with what starts cold, then warm, then without graphs."""
        made, heard = list[Any](), list[str]()

        def call() -> None:
            with warnings.catch_warnings(record=True, action="always") as caught:
                made[:] = [work()]
            heard.extend(str(each.message) for each in caught if each.category is mmac.MMACWarning)

        first, *warm = (seconds(call) for _ in range(1 + self.repeats))
        result = made[0]
        with mock.patch.dict(os.environ, {SWITCH: "0"}):
            plain = seconds(call)
        return result, {"first": first, "seconds": warm, "without_graphs": plain, "warnings": sorted(set(heard))}

    def training(self) -> dict[str, Any]:
        """The fast recipe, and the authors' in eager float32 with the images already on the device."""
        self.victim, times = self.timed(self.train)
        theirs, model = TrainConfig.published(), copy.deepcopy(self.victim.model).train()
        model.to(memory_format=torch.contiguous_format)
        optimizer, (images, labels) = torch.optim.Adam(model.parameters(), theirs.lr), self.clean
        x, y = images[: theirs.batch_size] / 255, labels[: theirs.batch_size]

        def steps() -> None:
            for _ in range(self.steps):
                optimizer.zero_grad()
                F.cross_entropy(model(x), y).backward()
                optimizer.step()

        scale = theirs.epochs * len(self.data.train.labels) / theirs.batch_size / self.steps
        exam = EvalSet.of(self.victim.attack, *self.report)
        figures = {"none": exam.figures(self.victim.network().logits(exam.images).argmax(1))}
        return times | {"authors": [scale * each for each in repeated(steps, self.repeats)], "figures": figures}

    def repair(self, name: str) -> dict[str, Any]:
        """The whole call, tracing and calibration included, and what its result stops."""
        config = REPAIRS[name].but(device=str(self.device), **REHEARSAL if self.rehearsal else {})
        guard, times = self.timed(partial(mmac.repair, self.victim.model, *self.clean, config))
        exam, plain = EvalSet.of(self.victim.attack, *self.report), copy.deepcopy(self.victim.model)
        images = self.clean[0].repeat(2, 1, 1, 1) / 255  # at least the authors' batch
        theirs = authors_on(plain.to(memory_format=torch.contiguous_format), images, self.steps, self.repeats)
        answers = {"bounded": guard.bounded(exam.images).argmax(1), "verdict": guard.predict(exam.images)}
        return times | {"authors": theirs, "figures": {key: exam.figures(each) for key, each in answers.items()}}


def run(data: Path | None, pieces: tuple[str, ...] = PIECES, out: Path = FOLDER, rehearse: bool = False) -> None:
    """Time the pieces, or say why not."""
    device = CPU if rehearse else pick_device()
    if device.type == "cpu" and not rehearse:
        print("  Skipped: PyTorch finds no GPU that works. `python -m benchmarks.gpu --rehearse` tries the code.")
        return
    dataset = load_dataset(DatasetSpec(name="cifar10", path=data, train_images=2048 if rehearse else None))
    bench, name = Bench(dataset, device, rehearse), "rehearsal" if rehearse else torch.cuda.get_device_name()
    for piece in pieces:
        found = bench.training() if piece == "training" else bench.repair(piece)
        about = {"format": FORMAT, **origin(), "command": f"python -m benchmarks.gpu {piece}", "device": name}
        path = out / f"{'-'.join(name.lower().replace('/', ' ').split())}-{piece}.json"
        write_atomically(path, json.dumps(about | found, indent=1) + "\n")
        print(
            f"  {piece}: {spread(found['seconds'])}; {found['first']:.2f} s at first, {found['without_graphs']:.2f} s "
            f"without graphs. The authors' recipe, extrapolated: {median(found['authors']):,.0f} s. See {path}",
            *found["warnings"],
            sep="\n    ",
            flush=True,
        )


def main(
    pieces: Annotated[list[str] | None, typer.Argument(help=f"Of {', '.join(PIECES)}; all by default.")] = None,
    data: Annotated[Path | None, typer.Option(help="CIFAR-10; downloaded by default.")] = None,
    out: Annotated[Path | None, typer.Option(help="For the files; results/gpu, or runs/rehearsal/gpu.")] = None,
    rehearse: Annotated[bool, typer.Option("--rehearse", help="A few steps on the CPU. It measures nothing.")] = False,
) -> None:
    """Nothing else should use the GPU meanwhile."""
    with friendly():
        for piece in set(pieces or ()) - set(PIECES):
            raise MMACError(f"There is no piece '{piece}'. {suggestion(piece, PIECES)}")
        run(data, tuple(pieces or PIECES), out or (Path("runs/rehearsal/gpu") if rehearse else FOLDER), rehearse)


if __name__ == "__main__":
    typer.run(main)
