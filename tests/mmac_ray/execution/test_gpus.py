"""Nodes whose GPU fails. Ray's GPUs are logical; what PyTorch says of them is set in each worker as it starts."""

import json

import pytest

from commands import isolated
from folders import entries
from sessions import running

pytestmark = isolated

OLD_DRIVER = """
import sys, warnings
if any("default_worker" in word for word in sys.orig_argv):
    import torch
    torch.cuda.device_count = lambda: 1
    torch.cuda.is_available = lambda: warnings.warn("The NVIDIA driver on your system is too old") or False
"""
# In the first worker that builds it, this model breaks every later convolution, as a CUDA error does.
STICKY = """
import os, pathlib, sys, torch, warnings, mmac
from mmac.models.small_cnn import small_cnn

def fail(*_):
    raise torch.AcceleratorError("CUDA error: an illegal memory access was encountered")

def build():
    if "default_worker" in sys.argv[0]:
        warnings.warn("This will be slower.", mmac.MMACWarning)
        with open({log!r}, "a") as log:
            first = not log.tell()
            print(os.getpid(), repr(os.environ.get("CUDA_VISIBLE_DEVICES")), file=log)
        if first:
            torch.conv2d = torch.nn.functional.conv2d = fail
    return small_cnn(1, 10, torch.nn.ReLU)
"""


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """`mmac sweep` on a running cluster: a head with 1 CPU, and a node with 2 whose driver is too old."""
    home = tmp_path_factory.mktemp("ray")
    (home / "sitecustomize.py").write_text(OLD_DRIVER)
    head, broken = (("--num-cpus", cpus, "--num-gpus", 1) for cpus in (1, 2))
    with running(home, (head, {}), (broken, {"PYTHONPATH": str(home)})) as on_cluster:

        def command(folder, *settings, code=0):
            study = {"model": "small_cnn", "train": {"epochs": 1}, "attacks": {"trigger": ["badnet", "none"]}}
            (folder / "study.yaml").write_text(json.dumps(study | {"defenses": []}))
            options = ("study.yaml", "--out", folder, *(f"--set={setting}" for setting in settings))
            return on_cluster(*options, cwd=folder, code=code, MMAC_CACHE=folder)

        yield command


@pytest.mark.slow
def test_a_node_whose_gpu_fails_is_avoided_and_one_that_torch_cannot_see_is_named(sweep, tmp_path):
    output = sweep(tmp_path)
    for warning in ("gets no GPU work", "driver on your system is too old", "PyTorch sees none"):
        assert output.count(warning) == 2, "once when it is found, and once in the closing lines"
    assert len({job["place"]["pid"] for job in entries(tmp_path, "victims").values()}) == 1, "the head trained both"


@pytest.mark.slow
def test_a_study_that_fits_only_such_a_node_is_refused_before_it_trains(sweep, tmp_path):
    output = sweep(tmp_path, "resources.cpus_per_trainer=2", code=2)
    assert all(text in output for text in ("No node has a GPU that works", "too old", "gpus_per_trainer"))
    assert not entries(tmp_path, "victims")


@pytest.mark.slow
def test_an_actor_is_replaced_after_a_sticky_error_and_sees_no_gpu_that_it_was_not_given(sweep, tmp_path):
    (tmp_path / "net.py").write_text(STICKY.format(log=str(tmp_path / "log")))
    resources = "resources={gpus_per_trainer: 0, gpus_per_trial: 0, max_workers: 1}"
    output = sweep(tmp_path, "model=net.py:build", resources)
    cause = "DeviceLostError: AcceleratorError: CUDA error: an illegal"
    assert f"its job will run again: training on badnet · seed 0. Cause: {cause}" in output
    (broken, *others), visible = zip(*map(str.split, (tmp_path / "log").read_text().splitlines()), strict=True)
    assert broken not in others
    assert len(entries(tmp_path, "victims")) == 2
    assert set(visible) == {"''"}
    assert "Warning: This will be slower." in output
    assert "trainer jobs ran on CPUs beside an idle GPU. Raise resources.gpus_per_trainer" in output
