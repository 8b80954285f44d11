from pkgutil import resolve_name

import pytest
import torch

from mmac.baselines import BASELINES
from mmac.baselines.base import Case
from mmac.baselines.neural_cleanse import NeuralCleanse
from mmac.config import RepairConfig
from mmac.data.dataset import Cut, load_dataset
from mmac.evaluation import Exam
from mmac.graph.network import Network
from mmac.models.weights import load_state, read_checkpoint, state_of
from mmac.repair import fit
from mmac.specs import DatasetSpec
from mmac.suspect import Suspect
from mmac.victims import tensors
from mmac_ray.study import DEFENSES
from third_party import CHECKPOINTS

CPU = torch.device("cpu")
QUICK = {
    "mmbm": {"epochs": 5},
    "neural_cleanse": {"steps": 40},
    "nad": {"teacher_epochs": 2, "epochs": 2, "lr": 0.02},
    "fine_pruning": {"lr": 0.02},
    "ibau": {"rounds": 1},
}


def defend(name, suspect, target, **options):
    """Any defense, as a function from images to labels."""
    if name not in BASELINES:
        guard = fit(suspect, RepairConfig())
        return (lambda x: guard.predict(x).label) if name == "mmdf" else (lambda x: guard.bounded(x).argmax(1))
    baseline = resolve_name(BASELINES[name])(**options)
    defended = baseline.defend(Case(suspect, 0, False, target if baseline.wants_target else None))
    return lambda x: defended.logits(x).argmax(1)


@pytest.mark.parametrize("name", DEFENSES)
def test_contract(name, guard, backdoored):
    exam, network = backdoored.exam, guard.network
    before = network.logits(exam.images)
    first, second = (
        defend(name, Suspect(network, backdoored.images, backdoored.labels, ""), 0, **QUICK.get(name, {}))
        for _ in range(2)
    )
    labels = first(exam.images)
    assert torch.equal(labels, second(exam.images)), "one seed, one result"
    assert torch.equal(labels[:3], first(exam.images[:3])), "the answer depends on the batch"
    assert torch.equal(network.logits(exam.images), before), "the victim was changed"
    assert exam.grade(labels).acc > 80


def test_neural_cleanse_takes_only_small_masks_for_outliers():
    assert NeuralCleanse().outliers(torch.tensor([50.0, 9, 55, 45, 200, 52, 48])) == [1]


@pytest.mark.slow
@pytest.mark.parametrize("name", BASELINES)
def test_each_baseline_at_its_defaults_cuts_the_asr_of_a_published_backdoor(name, real_data):
    path = real_data / "checkpoints" / "abl-wrn16-1-grid.tar"
    build, stamp, target = CHECKPOINTS[path.name]
    load_state(model := build(), state_of(read_checkpoint(path), path), path)
    test = load_dataset(DatasetSpec(name="cifar10", path=real_data / "cifar10")).test
    cut, network = Cut(test.labels, 500, 0.2), Network.of(model, (3, 32, 32), CPU)
    x, y = tensors(test.take(cut.search), CPU)
    x, sources = x / 255, y != target
    exam = Exam(torch.cat([x, stamp(x[sources], None)]), torch.cat([y, y[sources]]), sources, y[sources] * 0 + target)
    clean = test.take(cut.clean(resolve_name(BASELINES[name])().clean_per_class))
    before = exam.grade(network.logits(exam.images).argmax(1))
    after = exam.grade(defend(name, Suspect(network, *tensors(clean, CPU), ""), target)(exam.images))
    print(name, before, after)
    assert before.asr > 95
    assert after.asr < 30
    assert after.acc > before.acc - 15
