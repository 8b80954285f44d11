"""How well a search uses its workers, and what it saves over separate repairs."""

import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

import mmac
from benchmarks.measure import seconds, spread
from mmac.evaluation import Exam
from mmac.specs import VictimSpec
from mmac.victims import Victim, tensors
from mmac_ray.materials import Materials, gather
from mmac_ray.space import DEFAULT_SPACE
from mmac_ray.store import HEADER, WEIGHTS, Store
from mmac_ray.study import Study

SAMPLE = 3  # every third trial is run from scratch, and the rest extrapolated


def command(study: Study, folder: Path) -> list[str]:
    """The `mmac sweep` command for a study."""
    (file := folder.with_suffix(".yaml")).write_text(study.model_dump_json())
    return [sys.executable, "-m", "mmac_ray", "sweep", str(file), "--out", str(folder), "--address", "local"]


def search_jobs(folder: Path) -> list[dict[str, Any]]:
    """The stored values of each repair, in the order that they began."""
    jobs = []
    for path in (folder / "store" / "results").glob("*.zip"):
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(HEADER))
        if "guard.json" in header["blobs"]:
            jobs.append(header["meta"])
    return sorted(jobs, key=lambda job: job["started"])


def from_scratch(materials: Materials, spec: VictimSpec, weights: bytes, config: mmac.RepairConfig) -> float:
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


def run(data: Path | None) -> None:
    """A search of 24 trials on two cached CIFAR-10 victims: with two workers, with one, and from scratch."""
    study = Study(
        dataset={"name": "cifar10", "path": data},
        attacks={"trigger": ["badnet", "chessboard"]},
        search={"trials": 24, "parallel": 4, "space": {**DEFAULT_SPACE, "maxima_per_class": {"int": [2, 50]}}},
    )
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(command(study.but(defenses=[]), Path(scratch, "victims")), check=True, capture_output=True)
        spans, wholes = {}, {}
        for workers in (2, 1):
            folder = Path(scratch, str(workers))
            sweep = command(study.but(resources={"max_workers": workers}), folder)
            wholes[workers] = seconds(lambda: subprocess.run(sweep, check=True, capture_output=True))  # noqa: B023
            jobs = search_jobs(folder)
            spans[workers] = max(job["ended"] for job in jobs) - jobs[0]["started"]
            busy = sum(job["seconds"] for job in jobs) / workers / spans[workers]
            print(
                f"  {workers} worker(s): search {spans[workers]:.0f} s for {len(jobs)} repairs, {busy:.1%} of it "
                f"computing; whole command {wholes[workers]:.0f} s",
                flush=True,
            )
        print(
            f"  two workers against one: {spans[1] / spans[2]:.2f} times on the search, "
            f"{wholes[1] / wholes[2]:.2f} on the whole"
        )

        materials, store = gather(study), Store(folder / "store")
        trials = json.loads((folder / "outcome.json").read_text())["trials"]
        weights = [store.require("victims", materials.victim_id(spec)).blobs[WEIGHTS] for spec in study.victims()]
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            futures = [
                pool.submit(from_scratch, materials, spec, saved, study.repair.but(**trial["params"]))
                for trial in trials[::SAMPLE]
                for spec, saved in zip(study.victims(), weights, strict=True)
            ]
            times = [future.result() for future in futures]
    total = fmean(times) * len(trials) * len(weights) / 2
    print(f"  from scratch on two cores, extrapolated: {total:.0f} s, from repairs of {spread(times, digits=1)}")
    print(f"  against that: the search {spans[2] / total:.2f}, the whole command {wholes[2] / total:.2f}")
