"""A start of Ray that times out, a slow job, and the time that is left."""

import sys

import pytest
from rich.console import Console

from commands import run
from folders import quick_study
from mmac_ray.cli.progress import Progress
from mmac_ray.cli.workload import FINALS, TRIALS, VICTIMS, Workload
from mmac_ray.execution.cluster import STARTS
from mmac_ray.execution.dispatcher import VictimRef
from mmac_ray.execution.jobs import Result
from mmac_ray.execution.running import SLOW_SECONDS, Label, RunningJobs
from mmac_ray.study.context import gather

# Ray waits 30 s for its node to register. For the first so many starts, the node is not there and the clock jumps.
LATE = """
import sys, time, types, psutil
from mmac.core.errors import MMACError
from mmac_ray.execution import cluster
cluster.choose_address("local")
import ray
from ray._private import node, services

late, wait = iter(range(int(sys.argv[1]))), services.get_node
skipped = []
node.time = types.SimpleNamespace(**vars(time) | {"monotonic": lambda: time.monotonic() + sum(skipped)})

def get_node(*arguments, **options):
    if next(late, None) is not None:
        skipped.append(31)
        raise RuntimeError("GCS cannot find the node")
    return wait(*arguments, **options)

services.get_node = get_node
try:
    with cluster.connected(None):
        print("nodes", len(ray.nodes()))
except MMACError as error:
    print(error)
print("left", [child.name() for child in psutil.Process().children() if child.status() != "zombie"])
"""

# A resumed study starts Ray from the sweep's thread.
TERMINATED = """
import os, signal, time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from mmac_ray.execution import cluster
cluster.choose_address("local")
signal.signal(signal.SIGTERM, lambda *_: print("asked to stop"))
with ThreadPoolExecutor(1) as thread, ExitStack() as stack:
    thread.submit(stack.enter_context, cluster.connected(None)).result()
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(4)
"""


@pytest.mark.slow
def test_after_sigterm_a_driver_has_as_long_as_it_needs_to_stop():
    assert run(sys.executable, "-c", TERMINATED) == "asked to stop\n"


@pytest.mark.slow
@pytest.mark.parametrize(("late", "said"), [(1, "nodes 1"), (STARTS, f"Ray timed out in {STARTS} attempts")])
def test_a_start_that_times_out_is_tried_again_and_then_explained(late, said):
    first, left = run(sys.executable, "-c", LATE, late).splitlines()
    assert (first.startswith(said), left) == (True, "left []")


def test_a_job_that_takes_far_longer_than_its_kind_is_named_once():
    running = RunningJobs()
    with running.timed(Label("mmdf", "first")):
        pass
    with running.timed(Label("mmdf", "second")), running.timed(Label("training", "third")):
        assert running.newly_slow() == []
        for job in running.jobs:
            job.began -= SLOW_SECONDS + 1
        (line,) = running.newly_slow()
        assert line.startswith("Slow: mmdf on second has run for 0:01:01")
        assert running.newly_slow() == []


def test_the_time_left_follows_the_pace_of_each_kind_of_work():
    workload = Workload(gather(quick_study(seeds=[0, 1], search={"trials": 11})))
    assert workload.seconds_left(workers=2) is None
    for kind, name, seconds in ((VICTIMS, "", 100), (TRIALS, "mmdf", 10), (FINALS, "none", 2)):
        workload.add(kind, name, seconds)
    assert workload.counts() == {VICTIMS: [1, 2], TRIALS: [1, 11], FINALS: [1, 6]}
    assert workload.seconds_left(workers=2) == (100 + 10 * 10 + 5 * 2) / 2
    assert workload.seconds_left(workers=2, budget=15) == (100 + 5 * 2) / 2 + 10


def test_a_victim_is_counted_once_and_before_it_is_graded():
    context = gather(quick_study(seeds=[0, 1]))
    progress, graded = Progress(Console(quiet=True), context), Result("", {"seconds": 1})
    trained, cached = (
        VictimRef(spec, "", "badnet", graded, Result("", {"error": "none"})) for spec in context.study.victims()
    )
    for epochs, done in ((0, 0), (1, 0), (None, 1)):
        progress.training(trained.name, epochs)
        assert progress.workload.counts()[VICTIMS] == [done, 2]
    for victim, done in ((trained, 1), (cached, 2)):
        progress.victim(victim)
        assert progress.workload.counts()[VICTIMS] == [done, 2]


def test_a_rival_that_has_not_run_is_priced_as_the_other_rivals_and_not_as_an_undefended_evaluation():
    workload = Workload(gather(quick_study(defenses=["nad", "fine_pruning"], search={"tune": []})))
    for kind, name, seconds in ((VICTIMS, "", 100), (FINALS, "none", 2)):
        workload.add(kind, name, seconds)
    assert workload.seconds_left(workers=1) == 2 * (100 + 2) / 2
    workload.add(FINALS, "nad", 60)
    assert workload.seconds_left(workers=1) == 60
