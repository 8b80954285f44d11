"""The contract that every defense keeps, and that one which does nothing does not."""

import pytest
import torch

import mmac
from commands import CHECKOUT
from mmac.core.hardware import CPU
from mmac.core.pixels import as_float
from mmac.data.dataset import Cut, load_dataset
from mmac.data.spec import DatasetSpec
from mmac.defenses import DEFENSES
from mmac.defenses.anp import cooled_entropy
from mmac.defenses.base import Calibrated
from mmac.defenses.channels import MaskPruning, Masks
from mmac.defenses.neural_cleanse import NeuralCleanse
from mmac.experiments.evaluator import Evaluator
from mmac.experiments.spec import VictimSpec
from mmac.experiments.victims import Victim
from mmac.graph.network import Network
from mmac.method.suspect import Suspect
from mmac_ray.study.space import checked

# Options that suit a digit classifier and a quick test.
QUICK = {
    "guard": {"steps": 40},
    "guard_repaired": {"steps": 40},
    "mmbm": {"epochs": 20},
    "neural_cleanse": {"steps": 60},
    "nad": {"teacher_epochs": 3, "epochs": 3, "lr": 0.05},
    "fine_pruning": {"lr": 0.1},
    "ibau": {"rounds": 3, "lr": 0.003},
    "fine_tuning": {"epochs": 5, "lr": 0.05},
    "ft_sam": {"epochs": 4, "lr": 0.03},
    "d3": {"epochs": 5},
    "ban": {"mask_steps": 200, "steps": 10},
    "anp": {"steps": 30, "lr": 0.2},
    "rnp": {"epochs": 5},
    "unit": {"steps": 60, "lr": 0.01, "deviations": 2},
    "badexpert": {"auxiliary_steps": 30, "expert_steps": 4, "expert_lr": 0.001},
    "mm_bd": {"steps": 60, "images": 2},
}
# These three miss the faint patch on the digits (docs/rivals.md), and are held to a victim of the kind they assume.
VICTIMS = {"strip": "opaque_patch", "scale_up": "photographs", "ibd_psc": "photographs"}
VICTIMS |= dict.fromkeys(ENCODERS := ("prism", "encoder"), "photographs")  # on which their encoder was trained


def marks(name):
    return [pytest.mark.slow] * (VICTIMS.get(name) == "photographs") + [pytest.mark.downloads] * (name in ENCODERS)


@pytest.fixture(scope="module")
def examiner(train_victim, digits):
    victim = train_victim("blend", seed=1)
    return Evaluator(victim, victim.network(), Cut(digits.test.labels, 50, 0.2), 50)


@pytest.fixture(scope="module")
def opaque_patch(backdoored, digits):
    return Evaluator(backdoored.victim, backdoored.victim.network(), Cut(digits.test.labels, 50, 0.2), 50)


@pytest.fixture(scope="module")
def photographs(real_data):
    data, folder = (
        load_dataset(DatasetSpec(name="cifar10", path=real_data / "cifar10")),
        CHECKOUT / "sweeps/third_party",
    )
    attack = {"trigger": "custom", "target": 0, "pattern": folder / "grid.png", "mask": folder / "grid-mask.png"}
    attack["weights"] = real_data / "checkpoints" / "abl-wrn16-1-grid.tar"
    spec = VictimSpec(model={"name": f"{folder}/architectures.py:WideResNet"}, train={}, attack=attack, seed=0)
    victim = Victim(spec, data, CPU)
    return Evaluator(victim, victim.network(), Cut(data.test.labels, 50, 0.2, 30), 50)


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


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in DEFENSES.built_in])
def test_contract(name, request):
    kind = DEFENSES.find(name)
    assert sum(issubclass(kind, base) for base in (mmac.Repair, mmac.InputDetector, mmac.ModelScan)) == 1
    assert checked(kind.space, kind), "it needs a default search space"
    assert_contract(kind(**QUICK.get(name, {})), request.getfixturevalue(VICTIMS.get(name, "examiner")))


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


@pytest.mark.parametrize("threshold", ["conformal", "gaussian"])
def test_a_detector_never_sees_the_images_that_set_its_threshold(threshold, examiner):
    class Memory(mmac.InputDetector):
        def scorer(self, case):
            return lambda x: mmac.Scores(torch.cdist(x.flatten(1), case.images.flatten(1)).amin(1))

    figures = examiner.grade({"memory": Memory(theta=0.1, threshold=threshold)}, "report").metrics["memory"]
    assert 3 < figures["fpr"] < 20, "had it seen them, its threshold would be 0, and all would be flagged"
    assert figures["acc"] <= 100 - figures["fpr"], "with no corrected label, a flag rejects"


def test_the_encoder_alone_ignores_the_victim_and_prism_doubts_an_answer_that_it_disputes(examiner, tiny_encoder):
    options, exam = {"encoder": tiny_encoder, "size": 16}, examiner.exam("search")
    alone, prism = (DEFENSES.find(name)(**options) for name in ("encoder", "prism"))
    figures = examiner.grade({"alone": alone, "prism": prism}, "search").metrics
    assert figures["alone"]["acc"] > 50, "even random features tell most digits apart"
    assert figures["alone"]["asr"] < 30 < exam.figures(examiner.network.logits(exam.images).argmax(1))["asr"]
    assert figures["prism"]["auc"] > 0.7
    with pytest.raises(ValueError, match="must be a pretrained model"):
        prism.but(encoder="resnet20")


def test_neural_cleanse_takes_only_small_masks_for_outliers():
    assert NeuralCleanse().outliers(torch.tensor([50.0, 9, 55, 45, 200, 52, 48])) == [1]


def test_of_the_masks_that_end_at_zero_the_one_that_fell_soonest_is_pruned_first():
    masks = Masks(4, CPU)
    for values in ([1, 0.5, -1, 0.1], [0.2, -2, -1, 0.3]):
        masks.values.data = torch.tensor(values)
        masks.clamped()
    assert masks.order().tolist() == [2, 1, 0, 3]


def test_anps_cooled_loss_gains_nothing_from_shrinking_overconfident_logits():
    generator = torch.Generator().manual_seed(0)
    calibrated = 2 * torch.randn(2000, 10, generator=generator)
    labels = torch.multinomial(calibrated.softmax(1), 1, generator=generator)[:, 0]
    plain, cooled = (
        {factor: float(loss(factor * calibrated, labels)) for factor in (0.25, 1, 2, 8)}
        for loss in (torch.nn.functional.cross_entropy, cooled_entropy)
    )
    assert plain[8] > 3 * plain[1]
    assert [cooled[1], cooled[2], cooled[8]] == pytest.approx([plain[1]] * 3, rel=0.01)
    assert cooled[0.25] == pytest.approx(plain[0.25]), "underconfident logits are left alone"


def test_ft_sam_and_anp_are_published_without_our_allowances():
    sam, anp = (DEFENSES.find(name).published() for name in ("ft_sam", "anp"))
    assert (sam.rho, sam.lr, sam.long_filter, anp.epsilon, anp.cooled, anp.tried) == (2, 0.01, None, 0.4, False, 0)


def test_pruning_spares_the_channels_that_the_clean_task_needs_and_goes_on_to_the_rest(backdoored):
    class Given(MaskPruning):
        def learn_masks(self, case, fork, masks):
            masks.values.data.copy_(torch.tensor([0.0, 0.1, 0.2, 1]))

    # The first channel tells light images from dark, and the classifier reads no other.
    norm, head = torch.nn.BatchNorm1d(4), torch.nn.Linear(4, 2, bias=True)
    mean = torch.nn.Linear(256, 4)
    images = as_float(backdoored.images)
    middle = images.mean((1, 2, 3)).median()
    with torch.no_grad():
        mean.weight.fill_(1)
        mean.bias.fill_(-256 * middle)
        head.weight.zero_()
        head.bias.copy_(torch.tensor([0.01, 0]))
        head.weight[1, 0] = 1
    model = torch.nn.Sequential(torch.nn.Flatten(), mean, norm, torch.nn.ReLU(), head).eval()
    network = Network.of(model, (1, 16, 16), CPU)
    case = mmac.Case(Suspect(network, images, network.logits(images).argmax(1), ""), 0, False)
    assert Given(tried=0).defend(case).note == "pruned 0 of 4 channels"
    spared = Given().defend(case)
    assert spared.note == "pruned 2 of 4 channels"
    assert torch.equal(spared.logits(images).argmax(1), case.labels)


def test_fine_tuning_turns_long_filters_as_far_as_shorter_ones(backdoored):
    def change(norm, **options):
        torch.manual_seed(0)
        layers = [torch.nn.Conv2d(1, 4, 3, bias=False), torch.nn.BatchNorm2d(4), torch.nn.ReLU(), torch.nn.Flatten()]
        model = torch.nn.Sequential(*layers, torch.nn.Linear(4 * 14 * 14, 10)).eval()
        layers[0].weight.data *= norm / layers[0].weight.data.flatten(1).norm(dim=1).view(-1, 1, 1, 1)
        case = mmac.Case(
            Suspect(Network.of(model, (1, 16, 16), CPU), backdoored.images, backdoored.labels, ""), 0, False
        )
        tuned = DEFENSES.find("fine_tuning")(epochs=1, lr=0.01, weight_decay=0, **options).defend(case).logits.__self__
        return (
            float((next(w for w in tuned.parameters() if w.ndim == 4).detach() - layers[0].weight.data).norm()) / norm
        )

    assert change(20) == pytest.approx(change(2), rel=0.05)
    assert change(20, long_filter=None) < change(2) / 20


@pytest.mark.parametrize("name", ["anp", "rnp", "ibd_psc", "ban"])
def test_a_defense_that_needs_batch_norm_says_so(name, backdoored):
    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(256, 8), torch.nn.ReLU(), torch.nn.Linear(8, 10))
    suspect = Suspect(Network.of(model, (1, 16, 16), CPU), backdoored.images, backdoored.labels, "")
    with pytest.raises(mmac.NotApplicableError, match="no BatchNorm"):
        DEFENSES.find(name)().defend(mmac.Case(suspect, 0, False))


def test_rnp_says_when_its_unlearning_fails(suspect):
    notes = [
        DEFENSES.find("rnp")(epochs=1, unlearning_epochs=3, unlearning_lr=rate, threshold=0.5)
        .defend(mmac.Case(suspect, 0, False))
        .note
        for rate in (1e-6, 1)
    ]
    assert ["unlearning failed" in note for note in notes] == [True, False]
