"""Studies on clusters whose nodes come and go. Ray's GPUs are logical, and a node's faults are set as it starts."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
import ray

from commands import BIN, background, end, isolated, wait_for
from folders import entries, repairs
from hosts import HOME, three_hosts
from sessions import TOKEN, running

pytestmark = isolated

STUDY = {"model": "small_cnn", "train": {"epochs": 1, "optimizer": "adamw"}, "attacks": {"trigger": "none"}}
STUDY |= {"defenses": []}
WITH_GPU = ("--num-cpus", 1, "--num-gpus", 1)
# Each of these runs in a node's workers, just before they import mmac's worker.
HOOK = """
import os, pathlib, sys, time, warnings
HERE = pathlib.Path(__file__).parent

class Hook:
    def find_spec(self, name, *_):
        if name == "mmac_ray.execution.worker":
            (HERE / f"started-{os.getpid()}").touch()
            exec((HERE / "fault.py").read_text(), globals())

sys.meta_path.insert(0, Hook())
"""
BUSY_ONCE = """
import torch
if len(list(HERE.glob("started-*"))) == 1:
    def ones(*_, **__):
        raise torch.OutOfMemoryError("CUDA out of memory")
    torch.cuda.device_count, torch.cuda.is_available, torch.ones = lambda: 1, lambda: True, ones
"""
OLD_DRIVER = """
import torch
torch.cuda.device_count = lambda: 1
torch.cuda.is_available = lambda: warnings.warn("The NVIDIA driver on your system is too old") or False
"""
# A tenth of the GPU is enough, it seems, but a victim of the last seed needs it all.
CROWDED = """
import ray, torch, mmac.core.hardware, mmac.experiments.victims as victims
mmac.core.hardware.peak_memory_share = lambda device: 0.1
learn, context = victims.Victim.learn, ray.get_runtime_context()

def hungry(self, *arguments):
    if self.spec.seed == 3 and context.get_assigned_resources()["GPU"] < 1:
        raise torch.OutOfMemoryError("CUDA out of memory")
    with (HERE / "shares").open("a") as log:
        print(context.get_assigned_resources()["GPU"], file=log)
    return learn(self, *arguments)

victims.Victim.learn = hungry
"""


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    """A head that does no work, and soon notices a lost node."""
    options = ("--num-cpus", 0, "--num-gpus", 0), {"RAY_health_check_period_ms": "500"}
    with running(tmp_path_factory.mktemp("ray"), options, growing=True) as cluster:
        yield cluster


@pytest.fixture
def join(head, tmp_path):
    """Starts a node that lasts for one test."""
    joined = []

    def start(options, fault=None):
        if fault:
            (tmp_path / "sitecustomize.py").write_text(HOOK)
            (tmp_path / "fault.py").write_text(fault)
        joined.append(head.join(options, {"PYTHONPATH": str(tmp_path)} if fault else {}))
        return joined[-1]

    yield start
    for node in joined:
        if node.poll() is None:
            node.terminate()  # which tells the head
            node.wait()


@pytest.fixture
def study(head, tmp_path):
    """Runs a study, with `meanwhile` on another thread. Returns its output."""

    def run(meanwhile=lambda: None, **keys):
        (tmp_path / "study.yaml").write_text(json.dumps(STUDY | keys))

        def stop_if_failed(future):
            if future.exception() and ray.is_initialized():
                os.kill(os.getpid(), signal.SIGINT)

        with ThreadPoolExecutor(1) as thread:
            (other := thread.submit(meanwhile)).add_done_callback(stop_if_failed)
            try:
                return head("study.yaml", "--out", tmp_path, cwd=tmp_path, MMAC_CACHE=tmp_path / "cache")
            finally:
                (tmp_path / "over").touch()
                other.result()

    return run


def lose(node):
    end([*node.children(recursive=True), node])
    node.wait()


@pytest.mark.slow
def test_work_moves_from_a_head_without_a_gpu_to_a_gpu_host_that_joins_later(tmp_path):
    token = [f"{name}={value}" for name, value in TOKEN.items()]
    # Its training goes on only on a GPU, once it has a checkpoint, or else after a minute.
    model = """
import os, pathlib, time, torch
from mmac.models.small_cnn import small_cnn

def build():
    def wait(module, inputs):
        if module.training and not os.environ.get("CUDA_VISIBLE_DEVICES"):
            time.sleep(0.1)
            if list(pathlib.Path.home().glob("study/store/checkpoints/*.zip")) and not hasattr(module, "waited"):
                module.waited = time.sleep(60)
    model = small_cnn(1, 10, torch.nn.ReLU)
    model.register_forward_pre_hook(wait)
    return model
"""
    with three_hosts(tmp_path) as (_, first, second):
        for host in (first, second):
            (host.home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        (first.home / "net.py").write_text(model)
        keys = {"model": "net.py:build", "train": {"epochs": 5, "optimizer": "adamw"}, "resources": {"retries": 0}}
        (first.home / "study.yaml").write_text(json.dumps(STUDY | keys))
        start, address = (*token, "RAY_enable_worker_prestart=0", BIN / "ray", "start"), f"{first.address}:6379"
        first.run(*start, "--head", "--node-ip-address", first.address, "--num-cpus", 1, "--include-dashboard=false")
        sweep = (BIN / "mmac", "sweep", "study.yaml", "--out", "study", "--address", address)
        log, folder = tmp_path / "driver.log", first.home / "study"
        with background(log, *first.command(*token, f"MMAC_CACHE={HOME}", *sweep)) as driver:
            _, early = wait_for(lambda: entries(folder, "checkpoints") or driver.poll() is not None).popitem()
            second.run(*start, "--address", address, "--node-ip-address", second.address, *WITH_GPU)
            assert driver.wait(300) == 0, log.read_text()
    (victim,) = entries(folder, "victims").values()
    places = {(job["place"]["node"], job["place"]["gpu"]) for job in (victim, *entries(folder, "results").values())}
    assert places == {(f"worker ({second.address})", "0")}
    assert early["place"]["node"] == f"head ({first.address})"
    assert victim["epochs"][: len(early["epochs"])] == early["epochs"], "it went on from the head's checkpoint"
    assert all(text in log.read_text() for text in ("Work runs on CPUs", "Workers take GPUs"))
    assert "was lost" not in log.read_text()


@pytest.mark.slow
def test_a_gpu_that_was_out_of_memory_is_tried_again(join, study, tmp_path):
    join(WITH_GPU, BUSY_ONCE)
    assert "Free some of its memory" in study()
    assert [victim["place"]["gpu"] for victim in entries(tmp_path, "victims").values()] == ["0"]


@pytest.mark.slow
def test_under_autoscale_a_broken_gpu_is_not_left_free_and_the_study_waits_for_another(join, study, tmp_path):
    def autoscale():
        """As the first autoscaler does, which reads no label: start a node if a GPU is asked for and none is free."""

        def unmet():
            from ray._private.state import state

            actors = state.actor_table(None).values() if ray.is_initialized() else ()
            pending = any(actor["State"] == "PENDING_CREATION" and not actor["Pid"] for actor in actors)
            return pending and any(tmp_path.glob("started-*")) and not ray.available_resources().get("GPU")

        wait_for(lambda: (tmp_path / "over").exists() or (unmet() and join(WITH_GPU)))

    join(WITH_GPU, OLD_DRIVER)
    resources = {"autoscale": True, "max_workers": 1, "gpus_per_trainer": 1, "gpus_per_trial": 1}
    assert "driver on your system is too old" in study(autoscale, resources=resources)
    assert len(entries(tmp_path, "victims")) == len(list(tmp_path.glob("started-*"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("job", ["training", "repair"])
def test_a_lost_node_costs_no_retry_and_its_job_goes_on_from_its_checkpoint(job, join, study, tmp_path):
    # On this node, time passes quickly for a job's checkpoints and slowly for its steps.
    slow = "import time, mmac.core.checkpoints as c; c.BYTES_A_SECOND = 1e12\n"
    slow += "import torch; step = torch.optim.%s.step; torch.optim.%s.step = lambda o: time.sleep(0.2) or step(o)"
    node, seen = join(("--num-cpus", 1), slow % (("AdamW" if job == "training" else "SGD",) * 2)), {}

    def replace_it():
        def saved():
            return [
                meta for meta in entries(tmp_path, "checkpoints").values() if ("epochs" in meta) == (job == "training")
            ]

        seen["checkpoints"] = wait_for(lambda: saved() or (tmp_path / "over").exists())
        lose(node)
        join(("--num-cpus", 1))

    keys = {"repair": {"steps": 100, "optimizer": "sgd"}, "defenses": ["mmdf"], "search": {"trials": 1}}
    keys = {"train": {"epochs": 10, "optimizer": "adamw"}} if job == "training" else keys
    assert "worker was lost; its job will run again" in study(replace_it, resources={"retries": 0}, **keys)
    (checkpoint,) = seen["checkpoints"]
    if job == "training":
        (victim,) = entries(tmp_path, "victims").values()
        assert victim["epochs"][0] == checkpoint["epochs"][0]
    else:
        fitted = min(repairs(tmp_path).values(), key=lambda meta: meta["started"])
        assert fitted["seconds"] >= checkpoint["seconds"] + fitted["ended"] - fitted["started"] - 0.01
    assert not entries(tmp_path, "checkpoints")


@pytest.mark.slow
def test_losing_a_node_while_five_actors_start_on_it_does_not_stop_the_study(join, study, tmp_path):
    node = join(("--num-cpus", 5), "time.sleep(600)")

    def replace_it():
        wait_for(lambda: len(list(tmp_path.glob("started-*"))) == 5)
        lose(node)
        join(("--num-cpus", 1))

    study(replace_it, seeds=list(range(5)))
    assert len(entries(tmp_path, "victims")) == 5


@pytest.mark.slow
def test_a_study_begins_with_no_worker_and_shares_a_gpu_as_far_as_its_memory_allows(join, study, tmp_path):
    def join_late():
        wait_for(lambda: (tmp_path / "study.json").exists() or (tmp_path / "over").exists())
        join(("--num-cpus", 2, "--num-gpus", 1), CROWDED)

    output = study(join_late, seeds=list(range(4)), train={"epochs": 8, "optimizer": "adamw"})
    assert all(text in output for text in ("waits for one to join", "2 on each", "out of memory on a shared GPU"))
    shares = (tmp_path / "shares").read_text().split()
    assert shares[0] == shares[-1] == "1.0"
    assert "0.5" in shares
    assert len(entries(tmp_path, "victims")) == 4
