"""How well a search uses its workers, and what it saves over separate repairs."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from operator import truediv
from pathlib import Path
from typing import NamedTuple

import torch

import mmac
from benchmarks.measure import spread
from benchmarks.studies import Swept, on_cifar10, sweep
from mmac.evaluation import Exam
from mmac.record import RECORD
from mmac.specs import VictimSpec
from mmac.victims import Victim, tensors
from mmac_ray.cluster import WORKER_ENV
from mmac_ray.materials import Materials, gather
from mmac_ray.space import DEFAULT_SPACE
from mmac_ray.store import WEIGHTS, Store
from mmac_ray.study import Study

SPACE = {**DEFAULT_SPACE, "maxima_per_class": {"int": [2, 50]}}  # that of sweeps/example.yaml
ROUNDS = 3


class Timing(NamedTuple):
    """One run of the study. Its search lasts from the first repair's start to the last one's end."""

    whole: float
    search: float
    computing: float  # the percentage of the search that its workers spent on repairs
    driver: float  # CPU seconds a repair


def timing(swept: Swept, workers: int) -> Timing:
    """Read from a finished study's store how its time was spent."""
    store = Store(swept.folder / "store")
    entries = (store.require("results", path.stem) for path in (store.folder / "results").glob("*.zip"))
    jobs = [entry.meta for entry in entries if RECORD in entry.blobs]
    span = max(job["ended"] for job in jobs) - min(job["started"] for job in jobs)
    busy = 100 * sum(job["seconds"] for job in jobs) / workers / span
    later = swept.rows().query("split == 'search' and defense == 'mmdf' and trial > 0")
    print(f"  workers: {workers}; {swept.seconds:.0f} s in all, {span:.0f} s for {len(jobs)} repairs", flush=True)
    return Timing(swept.seconds, span, busy, (swept.trials[-1].cpu - swept.trials[0].cpu) / len(later))


def repair_alone(materials: Materials, spec: VictimSpec, weights: bytes, config: mmac.RepairConfig) -> float:
    """One repair and its evaluation through the public interface, with nothing shared."""
    torch.set_num_threads(1)
    started, cpu = time.perf_counter(), torch.device("cpu")
    victim = Victim(spec, materials.data, cpu, weights)
    guard = mmac.repair(victim.model, *tensors(materials.clean(), cpu), config)
    exam = Exam.of(victim.attack, *tensors(materials.data.test.take(materials.cut.search), cpu))
    bounded = guard.bounded(exam.images)
    exam.grade(bounded.argmax(1))
    exam.grade(guard.detector(guard.network.logits(exam.images), bounded))
    return time.perf_counter() - started


def from_scratch(study: Study, swept: Swept) -> float:
    """The time of every trial on every victim, in two processes that are already started and hold the data."""
    materials, store = gather(study), Store(swept.folder / "store")
    victims = [(spec, store.require("victims", materials.victim_id(spec)).blobs[WEIGHTS]) for spec in study.victims()]
    os.environ.update(WORKER_ENV)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        futures = [
            pool.submit(repair_alone, materials, *victim, study.repair.but(**trial["params"]))
            for trial in swept.outcome()["trials"]
            for victim in victims
        ]
        return sum(future.result() for future in futures) / 2


def run(data: Path | None) -> None:
    """A search of 24 trials on two cached CIFAR-10 victims: with one worker, with two, and from scratch.

    A machine's speed drifts. So two workers always run between their rivals, which change sides every round.
    """
    study = on_cifar10(data, "badnet", "chessboard", search={"trials": 24, "parallel": 4, "space": SPACE})
    timings: dict[int, list[Timing]] = {1: [], 2: []}
    alone = []
    with tempfile.TemporaryDirectory() as scratch:
        swept = sweep(study.but(defenses=[]), Path(scratch, "victims"))
        for round_ in range(ROUNDS):
            for workers in (None, 2, 1) if round_ % 2 else (1, 2, None):
                if workers:
                    swept = sweep(study.but(resources={"max_workers": workers}), Path(scratch, f"{round_}-{workers}"))
                    timings[workers].append(timing(swept, workers))
                else:
                    alone.append(from_scratch(study, swept))
                    print(f"  from scratch on two cores: {alone[-1]:.0f} s", flush=True)
    one, two = timings.values()
    for part in ("search", "whole"):
        slow, fast = ([getattr(each, part) for each in runs] for runs in (one, two))
        print(f"  the {part}: one worker {spread(slow, digits=0)}, two {spread(fast, digits=0)}")
        print(f"    two against one: {spread(list(map(truediv, slow, fast)), ' times')}")
        print(f"    two against scratch: {spread(list(map(truediv, fast, alone)), '')}")
    print(f"  from scratch: {spread(alone, digits=0)}")
    print(f"  two workers compute for {spread([each.computing for each in two], '% of the search', 1)}")
    print(f"  the driver: {spread([each.driver for each in one + two], ' CPU s a repair')}")
