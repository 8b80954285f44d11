"""How well a search uses its workers, and what it saves over separate repairs."""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from operator import truediv
from pathlib import Path
from typing import NamedTuple

import torch

import mmac
from benchmarks.measure import spread
from benchmarks.studies import Swept, by_trial, on_cifar10, sweep
from mmac.defenses.mmac import DEFAULT_SPACE
from mmac.experiments.eval_set import EvalSet
from mmac.experiments.spec import VictimSpec
from mmac.experiments.victims import Victim, tensors
from mmac.guard.record import RECORD
from mmac_ray.execution.cluster import WORKER_ENV, environment
from mmac_ray.storage.store import WEIGHTS, Store
from mmac_ray.study.context import StudyContext, gather
from mmac_ray.study.schema import Study

SPACE = {**DEFAULT_SPACE, "maxima_per_class": {"int": [2, 50]}}  # that of sweeps/example.yaml
ROUNDS = 2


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
    starts, ends = ([swept.clock(job[moment]) for job in jobs] for moment in ("started", "ended"))
    span = max(ends) - min(starts)
    busy = 100 * (sum(ends) - sum(starts)) / workers / span
    later = swept.rows().query("split == 'search' and defense == 'mmdf' and trial > 0")
    lost = len({job["place"]["pid"] for job in jobs}) - workers
    print(
        f"  workers: {workers}, {lost} lost; {swept.seconds:.0f} s in all, {span:.0f} s for {len(jobs)} repairs",
        flush=True,
    )
    return Timing(swept.seconds, span, busy, (swept.trials[-1].cpu - swept.trials[0].cpu) / len(later))


def repair_alone(context: StudyContext, spec: VictimSpec, weights: bytes, config: mmac.RepairConfig) -> float:
    """One repair and its evaluation through the public interface, with nothing shared."""
    torch.set_num_threads(1)
    started, cpu = time.perf_counter(), torch.device("cpu")
    victim = Victim(spec, context.data, cpu, weights)
    guard = mmac.repair(victim.model, *tensors(context.clean(), cpu), config)
    exam = EvalSet.of(victim.attack, *tensors(context.data.test.take(context.cut.search), cpu))
    bounded = guard.bounded(exam.images)
    exam.grade(bounded.argmax(1))
    exam.grade(guard.detector(guard.network.logits(exam.images), bounded))
    return time.perf_counter() - started


def from_scratch(study: Study, folder: Path) -> Iterator[float]:
    """Yield the time of each trial that a running study planned, in two started processes that hold the data."""
    context, store = gather(study), Store(folder / "store")
    victims = [(spec, store.require("victims", context.victim_id(spec)).blobs[WEIGHTS]) for spec in study.victims()]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for number in range(study.search.trials):
            config = study.repair.but(**store.require("plans", f"trial-{number}").meta)
            with environment(WORKER_ENV):  # the pool starts its processes on demand
                futures = [pool.submit(repair_alone, context, *victim, config) for victim in victims]
            yield sum(future.result() for future in futures) / 2


def side_by_side(study: Study, folder: Path) -> tuple[Timing, Timing, float]:
    """One worker, two, and from scratch. A shared machine's speed drifts, so they take turns, a trial at a time."""
    rivals = [by_trial(study.but(resources={"max_workers": n}), folder / str(n)) for n in (1, 2)]
    alone, total = from_scratch(study, folder / "1"), 0.0
    for latest in zip(*rivals, strict=True):  # noqa: B007 (the last pair is the finished studies)
        total += next(alone, 0)
    print(f"  from scratch on two cores: {total:.0f} s", flush=True)
    return timing(latest[0], 1), timing(latest[1], 2), total


def run(data: Path | None) -> None:
    """A search of 24 trials on two cached CIFAR-10 victims."""
    study = on_cifar10(data, "badnet", "chessboard", search={"trials": 24, "parallel": 4, "space": SPACE})
    study = study.but(repair=mmac.RepairConfig.thorough())
    with tempfile.TemporaryDirectory() as scratch:
        sweep(study.but(defenses=[]), Path(scratch, "victims"))
        rounds = [side_by_side(study, Path(tempfile.mkdtemp(dir=scratch))) for _ in range(ROUNDS)]
    one, two, alone = map(list, zip(*rounds, strict=True))
    for part in ("search", "whole"):
        ones, twos = ([getattr(each, part) for each in runs] for runs in (one, two))
        print(f"  the {part}: one worker {spread(ones, digits=0)}, two {spread(twos, digits=0)}")
        print(f"    two against one: {spread(list(map(truediv, ones, twos)), ' times')}")
        print(f"    two against scratch: {spread(list(map(truediv, twos, alone)), '')}")
    print(f"  from scratch: {spread(alone, digits=0)}")
    print(f"  two workers compute for {spread([each.computing for each in two], '% of the search', 1)}")
    print(f"  the driver: {spread([each.driver for each in one + two], ' CPU s a repair')}")
