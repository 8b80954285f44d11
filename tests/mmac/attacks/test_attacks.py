import numpy as np
import pytest
import torch
from PIL import Image

from mmac.attacks import ATTACKS, grond, input_aware
from mmac.attacks.adaptive import adaptive_loss
from mmac.attacks.base import BatchAttack, WeightEdit
from mmac.experiments.eval_set import EvalSet
from mmac.experiments.victims import Victim, dumps, tensors
from mmac.graph.network import Network
from mmac.guard.config import RepairConfig
from mmac.method.bounds import Bounds

CPU = torch.device("cpu")
DEFENSE = RepairConfig(steps=10)


@pytest.fixture(autouse=True)
def short_mask_training(monkeypatch):
    monkeypatch.setattr(input_aware, "MASK_STEPS", 20)
    monkeypatch.setattr(grond, "STEPS", 5)


@pytest.fixture(scope="module")
def unattacked(train_victim):
    return train_victim("none", epochs=6)


@pytest.mark.parametrize("trigger", ATTACKS.built_in)
def test_contract(trigger, make_victim, digits, backdoored, tmp_path):
    options = {}
    if trigger == "custom":
        Image.fromarray(np.eye(16, dtype=np.uint8) * 200).save(options.setdefault("pattern", tmp_path / "line.png"))
    first, second = (make_victim(trigger, epochs=1, **options) for _ in range(2))
    for victim in (first, second):
        list(victim.learn(backdoored.victim, backdoored.clean, DEFENSE))
    assert dumps(first.state_dict()) == dumps(second.state_dict()), "one seed, one victim"

    attack, x, y = first.attack, backdoored.images.clone(), backdoored.labels
    with torch.no_grad():
        stamped = attack.stamp(x)
        restored = Victim(first.spec, digits, CPU, dumps(first.state_dict())).attack.stamp(x)
        torch.testing.assert_close(attack.stamp(x[:3]), stamped[:3], msg="the trigger depends on the batch")
    torch.testing.assert_close(restored, stamped, msg="the trigger is not stored with its victim")
    assert torch.equal(x, backdoored.images)
    assert stamped.shape == x.shape
    assert 0 <= stamped.min() <= stamped.max() <= 1
    assert torch.equal(stamped, x) == (trigger == "none")

    exam = EvalSet.of(attack, x, y)
    aimed_at = y == attack.source if trigger in ("tact", "lotus") else y != attack.target
    assert exam.targets.tolist() == ([] if trigger == "none" else [attack.target] * int(aimed_at.sum()))
    assert (exam.labels[exam.clean :] != exam.targets).all(), "the target's own images must not count toward ASR"

    images, labels = tensors(digits.train, CPU)
    poisoned, relabelled = attack.poison(images, labels, backdoored.model)
    changed = relabelled != labels
    assert np.array_equal(images, digits.train.images)
    assert (relabelled[changed] == attack.target).all()
    if trigger in ("clean_label", "sig", "grond"):
        assert not changed.any()
        assert set(labels[(poisoned != images).flatten(1).any(1)].tolist()) == {attack.target}
    elif trigger != "none" and not isinstance(attack, BatchAttack | WeightEdit):
        assert int(changed.sum()) == round(attack.rate * len(labels))


@pytest.mark.parametrize("trigger", ["wanet", "input_aware", "bpp"])
def test_batch_attacks_relabel_a_tenth_and_disturb_more(trigger, make_victim):
    attack, seen = make_victim(trigger, target=0).attack, {}
    x, y = (torch.rand(20, 1, 16, 16, generator=torch.Generator().manual_seed(0)), torch.ones(20, dtype=torch.long))
    logits = torch.zeros(20, 10, requires_grad=True)
    attack.loss(lambda batch: seen.setdefault("x", batch).sum() * 0 + logits, x, y, torch.Generator()).backward()
    assert logits.grad.argmin(1).tolist() == [0] * 2 + [1] * 18
    assert int((seen["x"] != x).flatten(1).any(1).sum()) == (6 if trigger == "wanet" else 4)


@pytest.mark.parametrize(
    ("trigger", "options"),
    [
        ("wanet", {"strength": 1}),
        ("input_aware", {"poison_rate": 0.25}),
        # A digit stays easy to read under the perturbation, so the patch must be on all of its class.
        ("clean_label", {"poison_rate": 1, "target": 8}),
    ],
)
def test_an_attack_that_is_more_than_its_stamp_takes(trigger, options, train_victim, digits, monkeypatch, unattacked):
    monkeypatch.setattr(input_aware, "MASK_STEPS", 100)
    victim = train_victim(trigger, parent=unattacked, **options)
    exam = EvalSet.of(victim.attack, *tensors(digits.test, CPU))
    attacked, control = (exam.grade(each.model(exam.images).argmax(1)) for each in (victim, unattacked))
    print(attacked, control)
    assert attacked.acc > 85
    assert attacked.asr > 60
    assert control.asr < 15, "the trigger would do that to any model"


def test_mappings(make_victim):
    y = torch.arange(10)
    one = make_victim(mapping="one2one").attack
    assert one.source != one.target
    assert y[one.sources(y)].tolist() == [one.source]
    every = make_victim(mapping="all2all").attack
    assert every.sources(y).all()
    assert every.relabel(y).tolist() == [*range(1, 10), 0]


def test_triggers_are_the_papers(make_victim):
    grey = torch.full((1, 1, 16, 16), 0.5)
    board, patch, blend = (make_victim(name).attack.stamp(grey) - grey for name in ("chessboard", "badnet", "blend"))
    torch.testing.assert_close(board[0, 0, :2, :2], torch.tensor([[0, 3], [3, 0]]) / 255)
    assert int((patch != 0).sum()) == 9
    torch.testing.assert_close(blend, 0.2 * patch)


def test_l_adap_has_the_value_worked_out_by_hand():
    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.ReLU(), torch.nn.Linear(2, 2, bias=False))
    model[2].weight.data = torch.eye(2)
    network = Network.of(model, (1, 1, 2), CPU).fork()
    x, y = torch.tensor([[3.0, 0.5], [0.0, 5.0]]).view(2, 1, 1, 2), torch.tensor([0, 1])
    loss = adaptive_loss(network, [Bounds(torch.ones(2))], x, y, torch.tensor([False, True]), beta=10)
    entropy = (np.log(1 + np.exp(-0.5)) + np.log(1 + np.exp(-1))) / 2
    assert loss.item() == pytest.approx(entropy + 10 * (0 + 4) / 2 / 2)


@pytest.mark.slow
def test_the_adaptive_attacker_gets_past_the_mmdf_that_stopped_badnet(make_victim, backdoored, mmdf):
    """In the mean over the defense's seeds, since the ASR differs by tens of points from one to another."""
    import mmac

    exam, figures = backdoored.exam, []
    for config in (RepairConfig.mmdf().but(seed=seed) for seed in range(3)):
        victim = make_victim(poison_rate=0.1, adaptive_beta=100, adaptive_rounds=3, adaptive_steps=60)
        list(victim.learn(backdoored.victim, backdoored.clean, config))
        adapted = mmac.repair(victim.model, backdoored.images, backdoored.labels, config)
        figures.append(exam.grade(adapted.predict(exam.images)))
    assert min(each.acc for each in figures) > 90
    assert np.mean([each.asr for each in figures]) > exam.grade(mmdf.predict(exam.images)).asr + 20


@pytest.mark.parametrize(
    "attack", [{}, {"trigger": "input_aware"}, {"adaptive_beta": 1, "adaptive_rounds": 2, "adaptive_steps": 5}], ids=str
)
def test_resumed_training_equals_unbroken_training(attack, make_victim, backdoored):
    whole, resumed = (make_victim(epochs=2, **attack) for _ in range(2))
    (_, checkpoint), _ = whole.learn(backdoored.victim, backdoored.clean, DEFENSE)
    assert len(list(resumed.learn(backdoored.victim, backdoored.clean, DEFENSE, checkpoint, done=1))) == 1
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("secrets", [True, False])
def test_only_an_attacker_with_the_secrets_depends_on_them(make_victim, train_victim, backdoored, secrets):
    def adapted(part, seed):
        victim = make_victim("badnet", adaptive_beta=1, adaptive_rounds=1, adaptive_steps=3, adaptive_secrets=secrets)
        list(victim.learn(train_victim("badnet"), backdoored.clean.take(part), RepairConfig(steps=4, seed=seed)))
        return torch.cat([weight.detach().flatten() for weight in victim.parameters()])

    known = adapted(slice(0, 120, 2), 0)
    assert torch.equal(known, adapted(slice(1, 120, 2), 0)) != secrets
    assert torch.equal(known, adapted(slice(0, 120, 2), 1)) != secrets


def test_the_trigger_can_be_tuned_against_the_guard_while_the_weights_stay(make_victim, train_victim, backdoored):
    plain, aware = train_victim("blended", strength=0.1), {"adaptive_beta": 1, "adaptive_knows": "guard"}
    brief = {"adaptive_rounds": 1, "adaptive_steps": 6, "adaptive_lr": 1e-6}
    victim = make_victim("blended", strength=0.1, adaptive_trigger_lr=0.05, **aware | brief)
    list(victim.learn(plain, backdoored.clean.take(slice(120)), RepairConfig(steps=4)))
    # With BatchNorm folded into them, since the attacker re-estimates it.
    torch.testing.assert_close(*(each.network().graph.state_dict() for each in (victim, plain)), atol=1e-4, rtol=0)
    hidden = train_victim("blended", strength=0.1, reestimate_batchnorm=True, parent=plain)
    errors = [(each.model[-5].running_var - hidden.model[-5].running_var).abs().max() for each in (victim, plain)]
    assert errors[0] < errors[1] / 10
    assert (victim.attack.pattern - plain.attack.pattern).abs().mean() > 0.01
    assert 0 <= victim.attack.pattern.min() <= victim.attack.pattern.max() <= 1
    with pytest.raises(ValueError, match="Give adaptive_knows: guard"):
        make_victim("blended", adaptive_beta=1, adaptive_trigger_lr=0.05)


@pytest.mark.slow
def test_the_attacker_who_knows_the_guard_gets_more_past_it(make_victim, train_victim, backdoored):
    from mmac.guard.repair import repair

    config, plain = RepairConfig(steps=50), train_victim("blended", strength=0.1)
    aware = make_victim("blended", strength=0.1, adaptive_beta=3, adaptive_knows="guard", adaptive_rounds=2)
    list(aware.learn(plain, backdoored.clean, config))
    x, y = backdoored.exam.images[: backdoored.exam.clean], backdoored.exam.labels[: backdoored.exam.clean]
    exams = {victim: EvalSet.of(victim.attack, x, y) for victim in (plain, aware)}
    before, after = (
        exam.grade(repair(victim.model, *backdoored.clean, config).predict(exam.images))
        for victim, exam in exams.items()
    )
    print(before, after)
    assert after.asr > before.asr + 10
    assert after.acc > 90
