"""The student, and the one module that it is deployed as."""

import copy
import pickle
import sys

import numpy as np
import onnxruntime
import pytest
import torch

import mmac
from commands import invoke, run
from mmac.core.hardware import CPU
from mmac.graph.network import Network
from mmac.guard.student import training
from mmac.guard.student.model import InputFilter


def test_folding_batch_norm_at_each_call_gives_the_same_logits_and_gradients(guard, backdoored):
    plain, lean = guard.network.fork(), Network(guard.network.program, CPU, trainable=True, fixed_statistics=True)
    assert "batch_norm" in plain.graph.code and "batch_norm" not in lean.graph.code
    found = []
    for network in (plain, lean):
        (logits := network(backdoored.images[::20], guard.clip)).square().mean().backward()
        found.append({"logits": logits} | {name: weight.grad for name, weight in network.named_parameters()})
    torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("steady", [0.08, 0.001])
def test_a_student_that_one_step_moves_far_is_slowed_by_the_square(steady, guard, suspect, monkeypatch):
    config, measure, found = mmac.RepairConfig(student_steps=1), training.sensitivity, []

    def moved():
        given = suspect, guard.clip, InputFilter(), guard.summary.distortions, [], config, lambda _: None
        return torch.cat([(after - before).flatten() for before, after in training.train_student(*given).values()])

    monkeypatch.setattr(training, "sensitivity", lambda *_: 0)
    full = moved()
    monkeypatch.setattr(training, "sensitivity", lambda *given: found.append(measure(*given)) or found[0])
    monkeypatch.setattr(training, "STEADY", steady)
    slowed = moved()
    assert 0.001 < found[0] < 0.08
    assert slowed.norm() / full.norm() == pytest.approx(min(steady / found[0], 1) ** 2, rel=0.01)


@pytest.mark.parametrize(
    ("before", "after", "floor", "share"),
    [(0, 0, 0.9, 1), (0, 1, 0.9, 0), (1, 0, 1.1, 1), (0, 1, 1.1, 0), (0, 0, 1.1, 1)],
    ids=["harmless", "harmful", "helps, but not enough", "harms, and none is enough", "dropping it gains nothing"],
)
def test_the_students_change_is_scaled_back_only_to_gain_accuracy(before, after, floor, share, guard, suspect):
    name, bias = [*guard.network.fork().graph.named_parameters()][-1]
    all_to_one_class = 1000.0 * (torch.arange(10) == 3)
    trained = {name: tuple(bias.detach() + spoiled * all_to_one_class for spoiled in (before, after))}
    found, weights, logits = training.interpolate_weights(suspect, suspect.images, trained, guard.clip, floor)
    assert found == share
    torch.testing.assert_close(weights[name], bias.detach())
    torch.testing.assert_close(logits, guard.bounded(suspect.images))


ALONE = """
import sys, numpy, torch
sys.modules["mmac"] = None
numpy.save("logits.npy", torch.export.load("model.pt2").module()(torch.from_numpy(numpy.load("x.npy"))).detach())
"""


def test_the_repaired_model_is_a_plain_module_that_stops_the_backdoor(guard, backdoored, tmp_path):
    exam, x = backdoored.exam, backdoored.exam.images
    logits = guard.repaired(x)
    figures = exam.grade(logits.argmax(1))
    assert figures.asr < 10
    assert figures.acc > 95
    guard.save(tmp_path / "guard")
    for name in ("model.pt2", "model.onnx"):
        invoke("export", tmp_path / "guard", tmp_path / name, "--repaired")
    np.save(tmp_path / "x.npy", x.numpy())
    run(sys.executable, "-c", ALONE, cwd=tmp_path)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    copies = [mmac.load(tmp_path / "guard").repaired, pickle.loads(pickle.dumps(guard.repaired)), guard.repaired_logits]
    for found in (np.load(tmp_path / "logits.npy"), *session.run(None, {"images": x.numpy()}), *(f(x) for f in copies)):
        torch.testing.assert_close(torch.as_tensor(found), logits, atol=1e-3, rtol=1e-3)
    assert torch.equal(copy.deepcopy(guard.repaired).double()(x.double()).argmax(1), logits.argmax(1))


def test_under_mmdf_the_repaired_model_is_the_bounded_one(mmdf, backdoored):
    torch.testing.assert_close(mmdf.repaired(backdoored.exam.images), mmdf.bounded(backdoored.exam.images))
    assert set(mmdf.predict(backdoored.exam.images).signal) == {None, "eq4"}
