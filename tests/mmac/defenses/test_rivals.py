"""Each rival on the plain case: a patch that another group planted."""

import pytest
import torch

import mmac
from mmac.core.hardware import CPU
from mmac.data.dataset import Cut, load_dataset
from mmac.data.spec import DatasetSpec
from mmac.defenses import BASELINES, DEFENSES, IN_THE_PAPER
from mmac.experiments.eval_set import EvalSet
from mmac.experiments.victims import tensors
from mmac.graph.network import Network
from mmac.method.suspect import Suspect
from mmac.models.weights import load_state, read_checkpoint, state_of
from third_party import CHECKPOINTS

pytestmark = pytest.mark.slow
SHORT = pytest.mark.xfail(raises=AssertionError, strict=True, reason="falls short: docs/rivals.md#the-plain-case")


@pytest.fixture(scope="module")
def plain(real_data):
    path = real_data / "checkpoints" / "abl-wrn16-1-grid.tar"
    build, stamp, target = CHECKPOINTS[path.name]
    load_state(model := build(), state_of(read_checkpoint(path), path), path)
    test = load_dataset(DatasetSpec(name="cifar10", path=real_data / "cifar10")).test
    cut, network = Cut(test.labels, 500, 0.2), Network.of(model, (3, 32, 32), CPU)
    x, y = tensors(test.take(cut.report[::2]), CPU)
    x, sources = x / 255, y != target
    exam = EvalSet(
        torch.cat([x, stamp(x[sources], None)]), torch.cat([y, y[sources]]), sources, y[sources] * 0 + target
    )
    before = exam.grade(network.logits(exam.images).argmax(1))
    assert before.asr > 95

    def defend(defense):
        suspect = Suspect(network, *tensors(test.take(cut.clean(defense.clean_per_class or 50)), CPU), "")
        return defense.defend(mmac.Case(suspect, 0, True, target if defense.wants_target else None))

    return defend, exam, before, target


@pytest.mark.parametrize("name", [pytest.param(name, marks=[SHORT] * (name == "nad")) for name in ("mmac", *BASELINES)])
def test_each_repair_of_the_paper_cuts_the_asr(name, plain):
    defend, exam, before, _ = plain
    after = exam.grade(defend(DEFENSES.find(name)()).logits(exam.images).argmax(1))
    print(name, before, after)
    assert after.asr < 30
    assert after.acc > before.acc - 15


def test_nad_does_what_its_authors_say_with_a_heavier_beta(plain):
    defend, exam, before, _ = plain
    print(before, after := exam.grade(defend(DEFENSES.find("nad")(beta=5000)).logits(exam.images).argmax(1)))
    assert after.asr < 10
    assert after.acc >= before.acc - 5


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.downloads] * (name in ("prism", "encoder")))
        for name in DEFENSES.built_in
        if name not in IN_THE_PAPER
    ],
)
def test_each_newer_rival_does_what_its_authors_say(name, plain):
    defend, exam, before, target = plain
    # The fine-tunings get their authors' number of images. With 50 a class they forget the clean task too.
    options = {"clean_per_class": 250} if name in ("fine_tuning", "ft_sam", "d3") else {}
    defended = defend(defense := DEFENSES.find(name)(**options))
    if isinstance(defense, mmac.ModelScan):
        print(name, defended)
        assert (defended.backdoored, defended.classes[0]) == (True, target)
    elif isinstance(defense, mmac.InputDetector):
        print(name, figures := exam.figures(defended.predict(exam.images)))
        assert figures["auc"] >= 0.9
    else:
        print(name, before, after := exam.grade(defended.logits(exam.images).argmax(1)))
        assert after.asr < 10
        assert after.acc >= before.acc - 5
