"""Each fast path of a GPU against the plain one, and what it asks of the host."""

import random
from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mmac
from devices import CPU, GPU, IS_REAL, needs_gpu
from mmac.attacks import ATTACKS
from mmac.attacks.patch import BadNet
from mmac.core import capture
from mmac.core.capture import CapturedStep, HostTraffic
from mmac.core.descent import Descent
from mmac.core.seeding import stream
from mmac.experiments.eval_set import EvalSet
from mmac.experiments.victims import Victim, tensors
from mmac.graph.network import Network
from mmac.guard.probes.distortions import DISTORTIONS
from mmac.guard.repair import fit
from mmac.guard.student import batches
from mmac.guard.student.model import InputFilter
from mmac.guard.student.training import train_student
from mmac.method.algorithm import learn_bounds
from mmac.method.bounds import Clip, unpack
from mmac.method.suspect import Suspect
from mmac.models.build import ACTIVATIONS
from mmac.models.resnet import ResNet
from mmac.models.spec import ModelSpec
from mmac.training.loop import Training

pytestmark = [needs_gpu, pytest.mark.filterwarnings("error:.*can't run as a CUDA graph")]

STRENGTHS = dict.fromkeys([*DISTORTIONS, "mirror"], 1) | {"noise": 0.015}
CLOSE = {"atol": 2e-3, "rtol": 2e-3} if IS_REAL else {"atol": 0, "rtol": 0}  # real kernels add up in any order
ATTACK_OPTIONS = {
    "badnet": {},
    "wanet": {"train_cells": 12, "sources": [1, 2], "target": 0},
    "input_aware": {},
    "bpp": {},
}


@pytest.fixture
def replays(monkeypatch):
    """A list that grows with each replay of a graph."""
    counted, recorder = [], capture.RECORDERS[GPU.type]
    record = recorder.record

    def counting(self, work):
        replay, output = record(self, work)
        return lambda: counted.append(replay()), output

    monkeypatch.setattr(recorder, "record", counting)
    return counted


@pytest.fixture
def both_ways(replays, monkeypatch):
    """Calls a function with graphs and without."""

    def call(work):
        captured, count = work(), len(replays)
        monkeypatch.setenv(capture.SWITCH, "0")
        plain = work()
        assert 0 < count == len(replays)
        return captured, plain

    return call


@pytest.mark.parametrize(
    ("optimizer", "attack"),
    [
        *(("muon", {"trigger": trigger, **options}) for trigger, options in ATTACK_OPTIONS.items()),
        *((optimizer, {"trigger": "badnet"}) for optimizer in ("adam", "nesterov")),
        ("adamw", {"trigger": "badnet", "adaptive_beta": 1, "adaptive_rounds": 2, "adaptive_steps": 4}),
    ],
    ids=str,
)
def test_captured_training_is_plain_training(optimizer, attack, train, parent, both_ways):
    training, parent = {"optimizer": optimizer, "epochs": 2}, parent if "adaptive_beta" in attack else None
    (captured, losses), (plain, expected) = both_ways(lambda: train(parent, training=training, **attack))
    torch.testing.assert_close([loss for loss, _ in losses], [loss for loss, _ in expected], **CLOSE)
    x = tensors(plain.data.test, GPU)[0] / 255
    torch.testing.assert_close(captured.model(x).cpu(), plain.model(x).cpu(), **{k: 25 * v for k, v in CLOSE.items()})


@pytest.mark.parametrize(
    "config",
    [
        mmac.RepairConfig(steps=6, inversion_steps=0),
        mmac.RepairConfig.mmdf(steps=8, maxima_every=4, maxima_on="both", lambda_schedule="cosine"),
        mmac.RepairConfig.published(steps=6, maxima_steps=4, maxima_per_class=5, lambda_warmup=0, lambda_every=2),
    ],
    ids=["guard", "mmdf", "published"],
)
def test_a_captured_repair_is_a_plain_one(config, network, few, both_ways):
    def scores():
        images, labels = tensors(few.test, GPU)
        return fit(Suspect(network, images, labels, ""), config.but(precision="float32")).predict(images).score.cpu()

    torch.testing.assert_close(*both_ways(scores), **{k: 10 * v for k, v in CLOSE.items()})


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda x: x * float(x.sum() > 0), "reads a value back"),
        (lambda x: x + x[x > 0].sum(), "reads a value back"),
        (lambda x: x + x.cpu().sum(), "copies between the CPU and the device"),
        (lambda x: x + torch.ones(3).to(GPU), "copies between the CPU and the device"),
        (lambda x: x * (1 + (float(torch.rand(())) > 2)), "draws on the CPU"),
        (lambda x: x * (1 + (random.random() > 2)), "Python's random module"),
    ],
)
def test_a_step_that_needs_the_host_runs_plainly_with_one_warning(fault, cause, replays):
    step, inputs = CapturedStep(fault, GPU, "It"), [torch.full((3,), n + 1.0, device=GPU) for n in range(5)]
    with pytest.warns(mmac.MMACWarning, match=f"It can't run as a CUDA graph.*{cause}") as warned:
        assert [step(x).tolist() for x in inputs] == [fault(x).tolist() for x in inputs]
    assert (len(warned), replays) == (1, [])


def test_an_attack_with_a_loss_of_its_own_runs_its_python_at_every_step(train, replays):
    calls = []

    class Counting(BadNet):
        def loss(self, model, x, y, generator):
            calls.append(len(x))
            return super().loss(model, x, y, generator)

    try:
        train(trigger=Counting)
    finally:
        del ATTACKS.own["counting"]
    assert (calls, replays) == ([24] * 4, [])


def test_deterministic_mode_captures_nothing(train, replays, deterministic):
    train(trigger="badnet")
    assert not replays


@pytest.mark.parametrize("kind", ["SGD", "Adam", "AdamW", "Muon"])
def test_one_merged_step_is_that_of_each_group_at_its_own_rate(kind):
    def descend(device):
        generator = stream("descent")
        weights = [torch.randn(4, 6, generator=generator).to(device) for _ in range(3)]
        groups = [{"params": [weight], "size": size} for weight, size in zip(weights, (1, 0.1, 0), strict=True)]
        options = {"weight_decay": 0.1} | ({"momentum": 0.9} if kind in ("SGD", "Muon") else {"fused": True})
        descent = Descent([getattr(torch.optim, kind)(groups, 1, **options)])
        for rate in (0.1, 0.03, 0.2):
            for weight in weights:
                weight.grad = torch.randn(4, 6, generator=generator).to(device)
            descent.step(torch.tensor(rate).to(device) if device == GPU else rate)
        return torch.stack(weights).cpu()

    tolerance = 0.01 if IS_REAL and kind == "Muon" else 1e-5  # Muon orthogonalises in bfloat16
    torch.testing.assert_close(descend(GPU), descend(CPU), atol=tolerance, rtol=0)


@given(st.integers(1, 5), st.integers(1, 4), st.integers(2, 96), st.sets(st.sampled_from(list(STRENGTHS))))
def test_batches_that_are_distorted_together_are_those_made_one_by_one(few, steps, together, count, left_out):
    def made(device):
        images, strengths = tensors(few.test, device)[0][:count], STRENGTHS | dict.fromkeys(left_out, 0)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(batches, "BLOCK_BYTES", together * 4 * batches.BATCH * images[0].numel())
            found = batches.distorted_batches(images, InputFilter(), strengths, (), stream("any"), steps)
            return [(x.cpu(), index.cpu()) for x, index, _ in found]

    expected = made(CPU)
    assert len(expected) == steps
    torch.testing.assert_close(made(GPU), expected, atol=1e-4, rtol=0)


def by_step(work):
    """The operators of each step but the first, and all that those steps ask of the host."""
    marks = []
    with HostTraffic() as traffic:
        work(lambda *_: marks.append((traffic.operators.total(), len(traffic.found))))
    assert len(marks) > 2
    return [after[0] - before[0] for before, after in pairwise(marks)], traffic.found[marks[0][1] : marks[-1][1]]


@pytest.fixture
def uncaptured(monkeypatch):
    """A graph would hide its operators."""
    monkeypatch.setenv(capture.SWITCH, "0")


@pytest.mark.parametrize("trigger", ATTACK_OPTIONS)
def test_no_step_of_training_involves_the_host(trigger, train, uncaptured, monkeypatch):
    def work(mark, update=Training._update):
        def marked(self, rate):
            update(self, rate)
            if self.config.batch_size == 24:  # and not the input-aware attack's masks, which come first
                mark()

        monkeypatch.setattr(Training, "_update", marked)
        train(trigger=trigger, **ATTACK_OPTIONS[trigger])

    assert by_step(work)[1] == []


@pytest.mark.parametrize(
    "options", [{}, {"maxima_on": "both", "maxima_patch": 3}, {"recipe": "published", "maxima_per_class": 5}], ids=str
)
def test_no_step_on_the_bounds_involves_the_host(options, network, few, uncaptured):
    config = mmac.RepairConfig(method="mmdf", steps=5, maxima_every=2, maxima_steps=1, **options)
    suspect = Suspect(network, *tensors(few.test, GPU), "")
    assert by_step(lambda mark: learn_bounds(suspect, config, mark))[1] == []


@pytest.fixture(scope="module")
def narrow_resnet18():
    return Network.of(ResNet(1, 10, ACTIVATIONS["relu"], (8, 16, 24, 32), depth=2), (1, 16, 16), GPU)


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_a_students_step_on_resnet18_takes_few_operators_and_none_involves_the_host(
    precision, narrow_resnet18, few, uncaptured
):
    suspect = Suspect(narrow_resnet18, *tensors(few.test, GPU), "")
    config = mmac.RepairConfig(steps=4, precision=precision, init="constant")
    clip = Clip(unpack(narrow_resnet18.sites, suspect.start(config)))
    counts, found = by_step(lambda mark: train_student(suspect, clip, InputFilter(), STRENGTHS, (), config, mark))
    print("operators, views included:", counts)
    assert found == []
    assert max(counts) <= 450


def test_a_trainable_copy_may_use_cudnn_for_batch_norm(narrow_resnet18):
    norms = narrow_resnet18.fork().graph.graph.find_nodes(op="call_function", target=torch.ops.aten.batch_norm.default)
    assert [node.args[8] for node in norms] == [True] * 20


def test_the_students_batch_norm_is_the_folded_one_of_the_cpu(narrow_resnet18, few):
    def gradients(device):
        student = Network(narrow_resnet18.program, device, trainable=True, fixed_statistics=True)
        student(tensors(few.test, device)[0] / 255).square().mean().backward()
        return {name: weight.grad.cpu() for name, weight in student.named_parameters()}

    torch.testing.assert_close(gradients(GPU), gradients(CPU), atol=1e-3, rtol=1e-2)


@pytest.mark.slow
def test_in_bfloat16_a_resnet_learns_and_is_guarded(digits, make_victim):
    spec = make_victim(poison_rate=0.1).spec
    spec = spec.but(model=ModelSpec(name="resnet10_slim"), train=spec.train.but(precision="bfloat16", epochs=4))
    victim = Victim(spec, digits, GPU)
    list(victim.learn(None, digits.test, mmac.RepairConfig()))
    exam = EvalSet.of(victim.attack, *tensors(digits.test, GPU))
    before = exam.grade(victim.network().logits(exam.images).argmax(1))
    guard = mmac.repair(
        victim.model, *tensors(digits.test, GPU), mmac.RepairConfig(steps=40, precision="bfloat16", device=str(GPU))
    )
    assert min(before.acc, before.asr) > 90
    assert exam.grade(guard.predict(exam.images)).asr < 10


def test_a_capture_that_fails_half_way_loses_no_step(replays):
    total, calls = torch.zeros((), device=GPU), []

    def add(amount):
        calls.append(total.add_(amount))
        if len(calls) == capture.WARM_UPS + 1:
            float(total)
        return total

    step = CapturedStep(add, GPU, "It")
    with pytest.warns(mmac.MMACWarning, match="can't run as a CUDA graph"):
        assert [float(step(amount)) for amount in (1.0, 2.0, 4.0, 8.0)] == [1, 3, 7, 15]
    assert not replays
    assert torch.rand(2, device=GPU).isfinite().all(), "the device's generator must be usable again"
