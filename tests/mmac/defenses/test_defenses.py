"""The contract that every defense keeps, and that one which does nothing does not."""

import pytest
import torch

import mmac
from mmac.core.hardware import CPU
from mmac.data.dataset import Cut, load_dataset
from mmac.data.spec import DatasetSpec
from mmac.defenses import BASELINES, DEFENSES
from mmac.defenses.base import Calibrated
from mmac.defenses.neural_cleanse import NeuralCleanse
from mmac.experiments.exam import Exam
from mmac.experiments.examiner import Examiner
from mmac.experiments.victims import tensors
from mmac.graph.network import Network
from mmac.method.suspect import Suspect
from mmac.models.weights import load_state, read_checkpoint, state_of
from mmac_ray.study.space import checked
from third_party import CHECKPOINTS

# Options that suit a digit classifier and a quick test.
QUICK = {
    "mmbm": {"epochs": 20},
    "neural_cleanse": {"steps": 60},
    "nad": {"teacher_epochs": 3, "epochs": 3, "lr": 0.05},
    "fine_pruning": {"lr": 0.1},
    "ibau": {"rounds": 3, "lr": 0.003},
}


@pytest.fixture(scope="module")
def examiner(train_victim, digits):
    victim = train_victim("blend", seed=1)
    return Examiner(victim, victim.network(), Cut(digits.test.labels, 50, 0.2), 50)


def answers(defended, images):
    if isinstance(defended, mmac.Finding):
        return torch.tensor([defended.score])
    return defended.predict(images).label if isinstance(defended, Calibrated) else defended.logits(images).argmax(1)


def assert_contract(defense, examiner):
    exam, network, attack = examiner.exam("report"), examiner.network, examiner.victim.attack
    before = network.logits(exam.images)
    clean = examiner.suspect.images, examiner.suspect.labels
    target = attack.target if defense.wants_target else None
    first, second = (defense.defend(mmac.Case(Suspect(network, *clean, ""), 0, False, target)) for _ in range(2))
    labels = answers(first, exam.images)
    assert torch.equal(labels, answers(second, exam.images)), "one seed, one result"
    assert torch.equal(labels[:3], answers(first, exam.images[:3])), "the answer depends on the batch"
    assert torch.equal(network.logits(exam.images), before), "the victim was changed"

    assert exam.grade(before.argmax(1)).asr > 95
    if isinstance(first, mmac.Finding):
        assert first.backdoored, "it misses the backdoor"
        assert first.classes[0] == attack.target
        return
    print(figures := exam.grade(first.predict(exam.images) if isinstance(first, Calibrated) else labels))
    assert figures.acc > 80
    if isinstance(defense, mmac.InputDetector):
        assert figures.auc > 0.9, "it misses the backdoor"
        assert figures.fpr < 3
    else:
        assert figures.asr < 75, "it misses the backdoor"


@pytest.mark.parametrize("name", DEFENSES)
def test_contract(name, examiner):
    kind = DEFENSES.find(name)
    assert sum(issubclass(kind, base) for base in (mmac.Repair, mmac.InputDetector, mmac.ModelScan)) == 1
    assert checked(kind.space, kind), "it needs a default search space"
    assert_contract(kind(**QUICK.get(name, {})), examiner)


class IdleRepair(mmac.Repair):
    def defend(self, case):
        return mmac.Repaired(case.logits)


class IdleDetector(mmac.InputDetector):
    def scorer(self, case):
        return lambda x: mmac.Scores(x.new_zeros(len(x)))


class IdleScan(mmac.ModelScan):
    def defend(self, case):
        return mmac.Finding(False, 0)


@pytest.mark.parametrize("kind", [IdleRepair, IdleDetector, IdleScan])
def test_a_defense_that_does_nothing_breaks_the_contract(kind, examiner):
    with pytest.raises(AssertionError, match="it misses the backdoor"):
        assert_contract(kind(), examiner)


def test_a_detector_never_sees_the_images_that_set_its_threshold(examiner):
    class Memory(mmac.InputDetector):
        def scorer(self, case):
            return lambda x: mmac.Scores(torch.cdist(x.flatten(1), case.images.flatten(1)).amin(1))

    figures = examiner.grade({"memory": Memory(theta=0.1)}, "report").metrics["memory"]
    assert 3 < figures["fpr"] < 20, "had it seen them, its threshold would be 0, and all would be flagged"
    assert figures["acc"] <= 100 - figures["fpr"], "with no corrected label, a flag rejects"


def test_neural_cleanse_takes_only_small_masks_for_outliers():
    assert NeuralCleanse().outliers(torch.tensor([50.0, 9, 55, 45, 200, 52, 48])) == [1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mmac", *BASELINES])
def test_each_repair_at_its_defaults_cuts_the_asr_of_a_published_backdoor(name, real_data):
    path = real_data / "checkpoints" / "abl-wrn16-1-grid.tar"
    build, stamp, target = CHECKPOINTS[path.name]
    load_state(model := build(), state_of(read_checkpoint(path), path), path)
    test = load_dataset(DatasetSpec(name="cifar10", path=real_data / "cifar10")).test
    cut, network = Cut(test.labels, 500, 0.2), Network.of(model, (3, 32, 32), CPU)
    x, y = tensors(test.take(cut.search), CPU)
    x, sources = x / 255, y != target
    exam = Exam(torch.cat([x, stamp(x[sources], None)]), torch.cat([y, y[sources]]), sources, y[sources] * 0 + target)
    defense = DEFENSES.find(name)()
    suspect = Suspect(network, *tensors(test.take(cut.clean(defense.clean_per_class or 50)), CPU), "")
    before = exam.grade(network.logits(exam.images).argmax(1))
    after = exam.grade(
        answers(defense.defend(mmac.Case(suspect, 0, False, target if defense.wants_target else None)), exam.images)
    )
    print(name, before, after)
    assert before.asr > 95
    assert after.asr < 30
    assert after.acc > before.acc - 15
