"""All that can run on a GPU, against the CPU's answers. New attacks and defenses join through their registries."""

import copy

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import mmac
from devices import CPU, GPU, IS_REAL, is_on_gpu, needs_gpu
from mmac.attacks import ATTACKS
from mmac.core import capture
from mmac.core.hardware import exact
from mmac.core.seeding import stream
from mmac.data.dataset import Cut
from mmac.defenses import DEFENSES
from mmac.experiments.eval_set import EvalSet
from mmac.experiments.evaluator import Evaluator
from mmac.experiments.evidence import evidence
from mmac.experiments.victims import Victim, dumps, tensors
from mmac.graph import passes
from mmac.graph.network import Network
from mmac.guard.repair import fit
from mmac.method.suspect import Suspect
from mmac.training import loop

pytestmark = [needs_gpu, pytest.mark.filterwarnings("error:.*can't run as a CUDA graph")]

CONFIG = mmac.RepairConfig(steps=3, maxima_steps=2, precision="float32", device="cpu")
ON_GPU = CONFIG.but(device=str(GPU))
ROUNDING = 20 if IS_REAL else 1  # times the tolerance that the stand-in is held to, whose kernels are the CPU's
# The least of each option that sets how long a defense runs.
BRIEF = {
    "epochs": 1,
    "teacher_epochs": 1,
    "rounds": 1,
    "steps": 10,
    "mask_steps": 5,
    "auxiliary_steps": 2,
    "expert_steps": 1,
    "overlays": 2,
}


@pytest.fixture(scope="module")
def on_cpu(backdoored, few):
    victim = Victim(backdoored.victim.spec, few, CPU, dumps(backdoored.victim.state_dict()))
    return victim, victim.network()


@pytest.fixture
def as_on_the_cpu(monkeypatch):
    """Training takes the CPU's random values, in the CPU's order, and every `auto` precision is float32."""
    monkeypatch.setattr(loop, "StepGenerator", torch.Generator)
    monkeypatch.setattr(loop, "upload_all", lambda order, device: (index.to(device) for index in order))
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: False)


@pytest.mark.skipif(IS_REAL, reason="is about the stand-in")
def test_the_stand_in_refuses_what_cuda_refuses():
    here, there = torch.ones(3), torch.ones(3, device=GPU)
    for mistake in (lambda: there + here, lambda: here[there.long()], there.numpy, lambda: torch.cat([there, here])):
        with pytest.raises(RuntimeError):
            mistake()
    assert (there[torch.tensor([0])] * torch.tensor(2)).tolist() == [2]


@pytest.mark.parametrize("trigger", [*ATTACKS.built_in, "adaptive", "aware", "matched"])
def test_every_attack_trains_and_is_examined(trigger, few, parent, tmp_path, train):
    options = {"trigger": trigger}
    if trigger == "custom":
        Image.fromarray(np.eye(16, dtype=np.uint8) * 200).save(tmp_path / "line.png")
        options |= dict.fromkeys(("pattern", "mask"), tmp_path / "line.png")
    if trigger not in ("none", "dfba"):
        options |= {"cover_rate": 0.05, "train_cells": 12}
    if trigger in ("adaptive", "aware"):
        options = {"trigger": "badnet", "adaptive_beta": 1, "adaptive_rounds": 1, "adaptive_steps": 2}
        options["adaptive_knows"] = "guard" if trigger == "aware" else "bounds"
    if trigger == "matched":
        options = {"trigger": "badnet", "match_steps": 2}
    if trigger == "blended":
        options["also"] = ["tact"]
    victim, epochs = train(parent, **options)
    assert np.isfinite(epochs[0][0])
    assert is_on_gpu(*victim.state_dict().values())
    exam = EvalSet.of(victim.attack, *tensors(few.test, GPU), list(victim.further))
    assert (exam.grade(victim.model(exam.images).argmax(1)).asr is None) == (trigger == "none")

    def stamps_and_loss(each):
        x, y = tensors(few.test, each.device)
        with exact(each.device):
            loss = each.attack.loss(each.model, x / 255, y, stream("any"))
            return EvalSet.of(each.attack, x, y).images.cpu(), loss.detach().cpu()

    twin = Victim(victim.spec, few, CPU, dumps(victim.state_dict()))
    torch.testing.assert_close(stamps_and_loss(victim), stamps_and_loss(twin), atol=1e-4 * ROUNDING, rtol=0)


@pytest.mark.parametrize("optimizer", ["muon", "adamw", "sgd"])
@pytest.mark.parametrize("adaptive", [{}, {"adaptive_beta": 1, "adaptive_rounds": 1, "adaptive_steps": 4}], ids=str)
def test_training_gives_what_it_gives_on_the_cpu(optimizer, adaptive, train, parent, on_cpu, as_on_the_cpu):
    def losses(start):
        training = {"optimizer": optimizer, "augment": "none", "epochs": 2}
        _, epochs = train(start if adaptive else None, None, training, start.device, trigger="badnet", **adaptive)
        return [loss for loss, _ in epochs]

    assert losses(parent) == pytest.approx(losses(on_cpu[0]), rel=1e-3 * ROUNDING)


@pytest.mark.parametrize("optimizer", ["muon", "adamw", "adam", "sgd"])
def test_training_resumes(optimizer, train, request):
    if IS_REAL:  # the stand-in's kernels are deterministic anyway, so it is tested with its graphs
        request.getfixturevalue("deterministic")
    training = {"optimizer": optimizer, "epochs": 2}
    whole, epochs = train(training=training, trigger="badnet")
    resumed, _ = train(checkpoint=epochs[0][1], training=training, trigger="badnet")
    assert dumps(resumed.state_dict()) == dumps(whole.state_dict())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in DEFENSES.built_in),
        ("neural_cleanse", {"given_target": False}),
        *((name, {"recipe": "published", "clean_per_class": 5}) for name in ("ibau", "mmbm", "unit")),
    ],
    ids=str,
)
def test_every_defense_is_graded_as_on_the_cpu(name, options, network, parent, on_cpu, few, as_on_the_cpu, request):
    kind, cut = DEFENSES.find(name), Cut(few.test.labels, 5, 0.2)
    if "encoder" in kind.model_fields:
        options = {"encoder": request.getfixturevalue("tiny_encoder"), "size": 16}
    defense = kind(**{option: value for option, value in BRIEF.items() if option in kind.model_fields} | options)
    there, here = (
        Evaluator(*each, cut, 5).grade({name: defense}, "report").metrics[name] for each in ((parent, network), on_cpu)
    )
    if isinstance(defense, mmac.ModelScan):
        assert there["scan_score"] == pytest.approx(here["scan_score"], rel=0.01 * ROUNDING, abs=0.01 * ROUNDING)
    else:  # rounding may change a few answers, of about 35
        assert [there["acc"], there["asr"]] == pytest.approx([here["acc"], here["asr"]], abs=10 if IS_REAL else 3.5)


@pytest.mark.parametrize(
    "config", [CONFIG, mmac.RepairConfig.published(steps=3, maxima_steps=1, maxima_on="both", precision="float32")]
)
@pytest.mark.filterwarnings("ignore::mmac.MMACWarning")
def test_a_repair_gives_what_it_gives_on_the_cpu(config, backdoored, parent, few, monkeypatch):
    # Only a CPU folds the student's BatchNorm, which test_fast_paths.py checks. Its rounding can take an activation
    # across zero, and so change the gradient by far more than rounding.
    fold = passes.fold_batch_norm
    monkeypatch.setattr(passes, "fold_batch_norm", lambda module, live: live or fold(module, live=False))
    clean = backdoored.images, backdoored.labels
    here = mmac.repair(backdoored.model, *clean, config.but(device="cpu"))
    there = mmac.repair(parent.model, *(tensor.to(GPU) for tensor in clean), config.but(device=str(GPU)))
    assert {bounds.upper.device for bounds in there.bounds.values()} == {GPU}
    torch.testing.assert_close(
        there.predict(clean[0]).score, here.predict(clean[0]).score, atol=1e-3 * ROUNDING, rtol=1e-3 * ROUNDING
    )
    exam = EvalSet.of(parent.attack, *tensors(few.test, GPU))
    verdict = there.predict(exam.images)
    assert {field.device for field in verdict} == {GPU}
    assert exam.grade(verdict).auc > 0.5
    assert "samples_triggered" in evidence(there, exam, verdict.score)


class Named(nn.Module):
    """A model that names a device, or keeps a tensor, in each way that `Module.to` misses. They all cancel out."""

    def __init__(self, model, device):
        super().__init__()
        self.model, self.device = copy.deepcopy(model).to(device), device
        self.plain, self.listed = torch.ones(1, 16, 16, device=device), [torch.zeros(10, device=device)]
        hidden = torch.zeros(10, device=device)
        self.closure = lambda: hidden

    def forward(self, x):
        x = x.to(self.device) * self.plain + torch.zeros(x.shape[0], 1, 1, 16, device=str(self.device))
        ramp = torch.arange(10, device=x.device) - torch.tensor([*range(10)]).to(x.device)
        return self.model(x).to(str(self.device)) + ramp + self.listed[0] + self.closure()


@pytest.mark.parametrize(("made_on", "used_on"), [(torch.device("cpu"), GPU), (GPU, torch.device("cpu"))], ids=str)
def test_a_guard_is_saved_loaded_and_exported_for_another_device(made_on, used_on, backdoored, tmp_path):
    model, x = Named(backdoored.model, made_on), backdoored.exam.images[::20]
    guard = mmac.repair(model, backdoored.images, backdoored.labels, CONFIG.but(device=str(made_on)))
    torch.testing.assert_close(guard.network.logits(x).cpu(), backdoored.model(x), atol=1e-4, rtol=1e-4)
    assert model.plain.device == made_on
    guard.save(tmp_path)
    guard.export(tmp_path / "guard.pt2")
    exported = torch.export.load(tmp_path / "guard.pt2").module().to(used_on)
    for predict in (*(mmac.load(tmp_path, m, str(used_on)).predict for m in (None, model)), exported):
        with exact(GPU):  # an export computes as its caller's switches say
            label, _, score, _ = predict(x.to(used_on))
        assert label.device == used_on
        torch.testing.assert_close(score.cpu(), guard.predict(x).score, atol=1e-4 * ROUNDING, rtol=1e-4)


def switches():
    tf32 = (owner.fp32_precision == "tf32" for owner in (torch.backends.cudnn.conv, torch.backends.cuda.matmul))
    return *tf32, torch.backends.cudnn.benchmark, torch.are_deterministic_algorithms_enabled()


class Convolutions(TorchDispatchMode):
    """Collects the switches under which the GPU's convolutions run."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten.convolution.default and not args[0].is_cpu:
            self.seen.add(switches())
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("asked", [False, True], ids=["by default", "deterministic"])
def test_no_convolution_is_tf32_and_the_callers_switches_come_back(asked, network, few, train, monkeypatch, request):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    monkeypatch.setenv(capture.SWITCH, "0")
    torch.backends.cuda.matmul.allow_tf32 = True
    request.addfinalizer(lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", False))
    if asked:
        request.getfixturevalue("deterministic")
    before, (images, labels) = switches(), tensors(few.test, GPU)
    with Convolutions() as brief:
        fit(Suspect(network, images, labels, ""), ON_GPU).predict(images)
        train(trigger="badnet")
    monkeypatch.setattr(loop, "AUTOTUNED", 1)
    with Convolutions() as long:
        train(trigger="badnet")
    assert brief.seen == {(False, False, False, asked)}
    assert long.seen == {(False, False, not asked, asked)}
    assert switches() == before == (True, True, True, asked)
    assert torch.backends.cudnn.allow_tf32


def test_a_model_is_traced_under_those_switches(backdoored):
    with exact(GPU):
        assert Network.of(backdoored.model, (1, 16, 16), GPU).classes == 10
