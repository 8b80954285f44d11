"""How well a search uses its workers, and what it saves over separate repairs."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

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


def search_seconds(swept: Swept, workers: int) -> float:
    """Print how a search went, and return its time from the first repair's start to the last one's end."""
    store = Store(swept.folder / "store")
    entries = (store.require("results", path.stem) for path in (store.folder / "results").glob("*.zip"))
    jobs = [entry.meta for entry in entries if RECORD in entry.blobs]
    span = max(job["ended"] for job in jobs) - min(job["started"] for job in jobs)
    busy = sum(job["seconds"] for job in jobs) / workers / span
    first, last = swept.trials[0], swept.trials[-1]
    later = swept.rows().query("split == 'search' and defense == 'mmdf' and trial > 0")
    print(
        f"  {workers} worker{'s' * (workers > 1)}: {swept.seconds:.0f} s in all; the search {span:.0f} s for "
        f"{len(jobs)} repairs, {busy:.1%} of it computing; the driver {(last.cpu - first.cpu) / len(later):.2f} "
        "CPU s a repair",
        flush=True,
    )
    return span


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


def from_scratch(study: Study, swept: Swept) -> list[float]:
    """The time of each trial on each victim, in two processes that are already started and hold the data."""
    materials, store = gather(study), Store(swept.folder / "store")
    victims = [(spec, store.require("victims", materials.victim_id(spec)).blobs[WEIGHTS]) for spec in study.victims()]
    os.environ.update(WORKER_ENV)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        futures = [
            pool.submit(repair_alone, materials, *victim, study.repair.but(**trial["params"]))
            for trial in swept.outcome()["trials"]
            for victim in victims
        ]
        return [future.result() for future in futures]


def run(data: Path | None) -> None:
    """A search of 24 trials on two cached CIFAR-10 victims: with two workers, with one, and from scratch."""
    study = on_cifar10(data, "badnet", "chessboard", search={"trials": 24, "parallel": 4, "space": SPACE})
    with tempfile.TemporaryDirectory() as scratch:
        sweep(study.but(defenses=[]), Path(scratch, "victims"))
        runs, spans = {}, {}
        for workers in (2, 1):
            runs[workers] = sweep(study.but(resources={"max_workers": workers}), Path(scratch, str(workers)))
            spans[workers] = search_seconds(runs[workers], workers)
        print(
            f"  two workers against one: {spans[1] / spans[2]:.2f} times on the search, "
            f"{runs[1].seconds / runs[2].seconds:.2f} in all",
            flush=True,
        )
        times = from_scratch(study, runs[2])
    total = sum(times) / 2
    print(f"  from scratch on two cores: {total:.0f} s, in repairs of {spread(times, digits=1)}")
    print(f"  against that: the search {spans[2] / total:.2f}, in all {runs[2].seconds / total:.2f}")
