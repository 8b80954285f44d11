"""All that can run on a GPU, on the stand-in. New attacks and defenses join through their registries."""

import copy

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import mmac
import stand_in
from mmac.attacks import ATTACKS, input_aware
from mmac.attacks.spec import AttackSpec
from mmac.core.hardware import exact
from mmac.data.dataset import Cut, Dataset
from mmac.defenses import DEFENSES
from mmac.experiments.evidence import evidence
from mmac.experiments.exam import Exam
from mmac.experiments.examiner import Examiner
from mmac.experiments.spec import VictimSpec
from mmac.experiments.victims import Victim, dumps, tensors
from mmac.graph.network import Network
from mmac.models.spec import ModelSpec
from mmac.training.config import TrainConfig
from stand_in import GPU

CONFIG = mmac.RepairConfig(steps=3, maxima_steps=2, precision="float32")
ON_GPU = CONFIG.but(device=str(GPU))
# The least of each option that sets how long a defense runs.
BRIEF = {
    "epochs": 1,
    "teacher_epochs": 1,
    "rounds": 1,
    "steps": 10,
    "auxiliary_steps": 2,
    "expert_steps": 1,
    "overlays": 2,
}


@pytest.fixture(scope="module")
def few(digits):
    return Dataset(*(split.take(np.arange(96)) for split in (digits.train, digits.test)), digits.class_names)


def train(data, parent=None, checkpoint=None, training=None, **attack):
    config = TrainConfig(**{"epochs": 1, "batch_size": 48, "augment": "crop_flip", **(training or {})})
    spec = VictimSpec(model=ModelSpec(name="small_cnn"), train=config, attack=AttackSpec(**attack), seed=0)
    victim = Victim(spec, data, GPU)
    return victim, list(victim.learn(parent, data.test, CONFIG, checkpoint, done=int(bool(checkpoint))))


@pytest.fixture(scope="module")
def parent(backdoored, few):
    return Victim(backdoored.victim.spec, few, GPU, dumps(backdoored.victim.state_dict()))


@pytest.fixture(scope="module")
def network(parent):
    return parent.network()


def test_the_stand_in_refuses_what_cuda_refuses():
    here, there = torch.ones(3), torch.ones(3, device=GPU)
    for mistake in (lambda: there + here, lambda: here[there.long()], there.numpy, lambda: torch.cat([there, here])):
        with pytest.raises(RuntimeError):
            mistake()
    assert (there[torch.tensor([0])] * torch.tensor(2)).tolist() == [2]


@pytest.mark.parametrize("trigger", [*ATTACKS, "adaptive", "aware"])
def test_every_attack_trains_and_is_examined(trigger, few, parent, tmp_path, monkeypatch):
    monkeypatch.setattr(input_aware, "MASK_STEPS", 2)
    options = {"trigger": trigger}
    if trigger == "custom":
        Image.fromarray(np.eye(16, dtype=np.uint8) * 200).save(tmp_path / "line.png")
        options |= dict.fromkeys(("pattern", "mask"), tmp_path / "line.png")
    if trigger != "none":
        options |= {"cover_rate": 0.05, "train_cells": 12}
    if trigger in ("adaptive", "aware"):
        options = {"trigger": "badnet", "adaptive_beta": 1, "adaptive_rounds": 1, "adaptive_steps": 2}
        options["adaptive_knows"] = "guard" if trigger == "aware" else "bounds"
    victim, epochs = train(few, parent, **options)
    assert np.isfinite(epochs[0][0])
    assert {tensor.device for tensor in victim.state_dict().values()} == {GPU}
    exam = Exam.of(victim.attack, *tensors(few.test, GPU))
    assert (exam.grade(victim.model(exam.images).argmax(1)).asr is None) == (trigger == "none")


@pytest.mark.parametrize("optimizer", ["muon", "adamw", "adam", "sgd"])
def test_training_resumes(optimizer, few):
    training = {"optimizer": optimizer, "epochs": 2}
    whole, epochs = train(few, training=training, trigger="badnet")
    resumed, _ = train(few, checkpoint=epochs[0][1], training=training, trigger="badnet")
    assert dumps(resumed.state_dict()) == dumps(whole.state_dict())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in DEFENSES),
        ("neural_cleanse", {"given_target": False}),
        *((name, {"recipe": "published", "clean_per_class": 5}) for name in ("ibau", "mmbm", "unit")),
    ],
    ids=str,
)
def test_every_defense_runs_and_is_graded(name, options, network, parent, few):
    kind, examiner = DEFENSES.find(name), Examiner(parent, network, Cut(few.test.labels, 5, 0.2), 5)
    defense = kind(**{option: value for option, value in BRIEF.items() if option in kind.model_fields} | options)
    figures = examiner.grade({name: defense}, "report").metrics[name]
    assert figures["scan_score" if isinstance(defense, mmac.ModelScan) else "acc"] is not None


@pytest.mark.parametrize(
    "config", [CONFIG, mmac.RepairConfig.published(steps=3, maxima_steps=1, maxima_on="both", precision="float32")]
)
@pytest.mark.filterwarnings("ignore::mmac.MMACWarning")
def test_a_repair_gives_what_it_gives_on_the_cpu(config, backdoored, parent, few):
    clean = backdoored.images, backdoored.labels
    here = mmac.repair(backdoored.model, *clean, config)
    there = mmac.repair(parent.model, *(tensor.to(GPU) for tensor in clean), config.but(device=str(GPU)))
    assert {bounds.upper.device for bounds in there.bounds.values()} == {GPU}
    torch.testing.assert_close(there.predict(clean[0]).score, here.predict(clean[0]).score, atol=1e-3, rtol=1e-3)
    exam = Exam.of(parent.attack, *tensors(few.test, GPU))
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
        label, _, score, _ = predict(x.to(used_on))
        assert label.device == used_on
        torch.testing.assert_close(score.cpu(), guard.predict(x).score, atol=1e-4, rtol=1e-4)


def switches():
    tf32 = (owner.fp32_precision == "tf32" for owner in (torch.backends.cudnn.conv, torch.backends.cuda.matmul))
    return *tf32, torch.backends.cudnn.benchmark, torch.are_deterministic_algorithms_enabled()


def test_every_convolution_is_exact_and_the_callers_switches_come_back(backdoored, few, monkeypatch, request):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    torch.backends.cuda.matmul.allow_tf32 = True
    request.addfinalizer(lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", False))
    guard = mmac.repair(backdoored.model, backdoored.images, backdoored.labels, ON_GPU)  # and the device is probed
    before, seen = switches(), set()
    monkeypatch.setattr(stand_in, "watchers", [lambda op: "convolution" in str(op) and seen.add(switches())])
    mmac.repair(backdoored.model, backdoored.images, backdoored.labels, ON_GPU)
    guard.predict(backdoored.images)
    train(few, trigger="badnet")
    with exact(GPU):
        Network.of(backdoored.model, (1, 16, 16), GPU)
    assert seen == {(False, False, False, True)}
    assert switches() == before == (True, True, True, False)
    assert torch.backends.cudnn.allow_tf32
