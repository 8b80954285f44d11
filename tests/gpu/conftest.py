import numpy as np
import pytest
import torch

from devices import GPU
from mmac.attacks import grond, input_aware
from mmac.attacks.spec import AttackSpec
from mmac.data.dataset import Dataset
from mmac.experiments.spec import VictimSpec
from mmac.experiments.victims import Victim, dumps
from mmac.guard.config import RepairConfig
from mmac.models.spec import ModelSpec
from mmac.training.config import TrainConfig


@pytest.fixture(scope="session")
def few(digits):
    return Dataset(*(split.take(np.arange(96)) for split in (digits.train, digits.test)), digits.class_names)


@pytest.fixture(scope="session")
def parent(backdoored, few):
    return Victim(backdoored.victim.spec, few, GPU, dumps(backdoored.victim.state_dict()))


@pytest.fixture(scope="session")
def network(parent):
    return parent.network()


@pytest.fixture
def train(few, monkeypatch):
    """Returns a victim that was trained briefly, and each epoch's loss and checkpoint."""
    monkeypatch.setattr(input_aware, "MASK_STEPS", 4)
    monkeypatch.setattr(grond, "STEPS", 2)

    def run(parent=None, checkpoint=None, training=None, device=GPU, **attack):
        usual = {"epochs": 1, "batch_size": 24, "lr": 0.002, "augment": "crop_flip", "precision": "float32"}
        config, defense = TrainConfig(**usual | (training or {})), RepairConfig(steps=3, maxima_steps=2)
        spec = VictimSpec(model=ModelSpec(name="small_cnn"), train=config, attack=AttackSpec(**attack), seed=0)
        victim = Victim(spec, few, device)
        return victim, list(victim.learn(parent, few.test, defense, checkpoint, done=int(bool(checkpoint))))

    return run


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield
    torch.use_deterministic_algorithms(False)
