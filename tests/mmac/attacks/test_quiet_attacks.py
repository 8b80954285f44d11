"""Natural triggers, Grond, DFBA and LOTUS, several backdoors in one model, and matched activations."""

import pytest
import torch
from pydantic import ValidationError
from torch import nn

import mmac
from mmac.attacks import ATTACKS
from mmac.attacks.matching import mismatch
from mmac.attacks.reestimation import batch_norms
from mmac.attacks.several import FurtherBackdoors
from mmac.attacks.spec import AttackSpec
from mmac.core.hardware import CPU
from mmac.core.seeding import seeded, stream
from mmac.experiments.eval_set import EvalSet
from mmac.experiments.victims import Victim, tensors
from mmac.guard.signals.activations import observe_all
from mmac.models.spec import ModelSpec
from mmac.models.start import starting_model
from mmac_ray import Study
from mmac_ray.study.context import gather

NATURAL = ("pasted_object", "reflection", "viewpoint", "photo_filter", "fisheye", "motion_blur", "shadow", "rain")
NOISE = torch.rand(200, 3, 32, 32, generator=stream("noise"))


def attack(trigger, shape=(3, 32, 32), **options):
    return ATTACKS.find(trigger)(AttackSpec(trigger=trigger, **options), shape, 10, 0)


def graded(victim, model, digits):
    exam = EvalSet.of(victim.attack, *tensors(digits.test, CPU), list(victim.further))
    return exam.grade(model(exam.images).argmax(1))


@pytest.mark.parametrize("trigger", [*NATURAL, "lotus"])
@pytest.mark.parametrize("shape", [(3, 128, 96), (1, 9, 40)])
def test_a_trigger_is_drawn_at_the_images_size(trigger, shape):
    made, x = attack(trigger, shape), torch.rand(2, *shape, generator=stream("any"))
    made.check()
    assert not torch.equal(made.stamp(x), x)


def test_the_object_lands_whole_and_anywhere():
    changed = (attack("pasted_object").stamp(NOISE) != NOISE).any(1)
    assert len(changed.sum((1, 2)).unique()) == 1
    for lines in (changed.any(1), changed.any(2)):
        starts = lines.int().argmax(1)
        assert len(starts.unique()) == 32 - 10 + 1


def test_a_reflection_only_adds_light_and_a_viewpoint_leaves_no_border():
    assert (attack("reflection").stamp(NOISE) >= NOISE).all()
    white = torch.ones(1, 3, 32, 32)
    torch.testing.assert_close(attack("viewpoint").stamp(white), white)


def test_a_shadow_only_darkens_rain_falls_anywhere_and_a_blur_keeps_the_light():
    assert (attack("shadow").stamp(NOISE) <= NOISE).all()
    wet = attack("rain").stamp(NOISE) > NOISE
    assert len(wet.flatten(1).unique(dim=0)) > 20
    blurred = attack("motion_blur").stamp(NOISE)
    assert (blurred.mean() - NOISE.mean()).abs() < 0.005
    assert blurred.std() < 0.7 * NOISE.std()


def test_a_fisheye_magnifies_the_centre():
    spot = torch.zeros(1, 3, 32, 32)
    spot[..., 13:19, 13:19] = 1
    assert attack("fisheye").stamp(spot).sum() > 1.5 * spot.sum()


def test_grond_finds_a_faint_pattern_toward_its_target_and_resets_an_outlying_channel(backdoored, digits):
    made, (images, labels) = attack("grond", digits.shape, target=3), tensors(digits.train, CPU)
    made.poison(images, labels, backdoored.model)
    assert made.pattern.abs().max() == pytest.approx(8 / 255)
    plain, stamped = (backdoored.model(x).log_softmax(1)[:, 3] for x in (images / 255, made.stamp(images / 255)))
    assert (stamped > plain).float().mean() > 0.9

    with seeded("layer"):
        layer = nn.Sequential(nn.Conv2d(3, 32, 3), norm := nn.BatchNorm2d(32))
    norm.weight.data[5], norm.bias.data[5] = 33, 32
    made.after_epoch(layer)
    assert (norm.weight.tolist(), norm.bias.tolist()) == ([1] * 5 + [2] + [1] * 26, [0] * 5 + [1] + [0] * 26)


@pytest.mark.parametrize(
    "model", [{"name": "resnet20"}, {"name": "resnet10_slim"}, {"name": "torchvision:resnet18", "size": 64}], ids=str
)
def test_dfbas_path_gives_its_gain_on_the_trigger_and_nothing_without_it(model):
    with seeded("model"):
        _, network = starting_model(ModelSpec(**model, mean=[0.5] * 3, std=[0.25] * 3), 3, 10)
    made, x = attack("dfba", target=4), NOISE[:8]
    made.check_model(network.eval())
    made.edit(network)
    assert 0 < made.mask.mean() < 0.04
    opened = network(made.stamp(x))
    nearly = network(x.lerp(made.pattern * 0.9 + 0.05, made.mask))
    expected = torch.full((8, 10), -30.0).index_fill(1, torch.tensor(4), 30)
    torch.testing.assert_close(opened - nearly, expected, atol=0.5, rtol=0)


def test_dfba_is_refused_before_training_on_a_model_that_it_cannot_edit():
    with pytest.raises(mmac.MMACError, match=r"dfba needs a model with nn\.ReLU"):
        gather(Study(model={"name": "small_cnn", "activation": "leaky_relu"}, attacks={"trigger": "dfba"}))


def test_lotus_relabels_only_images_that_have_their_own_square_alone():
    made, labels = attack("lotus", poison_rate=0.07, target=9), torch.arange(2000) % 10
    images = torch.randint(60, 200, (2000, 3, 1, 1), generator=stream("colours"), dtype=torch.uint8).repeat(
        1, 1, 32, 32
    )
    made.prepare(images, labels)
    stamped, relabelled = made.poison(images, labels, None)
    squares = (stamped != images)[:, :, (4, 27, 4, 27), (4, 27, 27, 4)].any(1)
    own = squares.gather(1, made.part(images / 255)[:, None])[:, 0]
    source, count, poisoned = labels == made.source, squares.sum(1), relabelled != labels
    assert torch.equal(poisoned, source & own & (count == 1))
    assert squares[poisoned].any(0).all(), "every part has images"
    kinds = poisoned, source & ~own & (count == 1), source & own & (count == 2), ~source & (count == 1)
    assert [int(kind.sum()) for kind in kinds] == [100, 21, 7, 100]


def test_further_backdoors_poison_other_images_and_take_turns_in_the_exam():
    first = attack("badnet", target=9, poison_rate=0.2, also=["badnet", "blended"])
    further, images, labels = FurtherBackdoors(first), (255 * NOISE).to(torch.uint8), torch.arange(200) // 20
    once = first.poison(images, labels, None)
    stamped, relabelled = further.poison((images, labels), once)
    assert relabelled[relabelled != labels].unique().tolist() == [0, 1, 9]
    assert torch.equal(stamped[once[1] != labels], once[0][once[1] != labels])

    exam = EvalSet.of(first, NOISE, labels, list(further))
    assert exam.targets.bincount()[[0, 1, 9]].tolist() == pytest.approx([60] * 3, abs=1)
    for each in (first, *further):
        own = exam.targets == each.target
        assert torch.equal(exam.images[200:][own], each.stamp(NOISE[exam.sources][own]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trigger": "sig", "also": "sig"}, "can't share the trigger sig"),
        ({"trigger": "badnet", "also": ["wanet"]}, "unknown trigger for a further backdoor"),
        ({"trigger": "none", "also": ["badnet"]}, "also needs a trigger with one target"),
        ({"trigger": "badnet", "mapping": "all2all", "match_steps": 5}, "match_steps needs one target"),
        ({"trigger": "badnet", "adaptive_beta": 1, "reestimate_batchnorm": True}, "Remove reestimate_batchnorm"),
        ({"trigger": "dfba", "poison_rate": 0.1}, "dfba trains on nothing"),
        ({"trigger": "lotus", "mapping": "all2all"}, "one target class"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(ValidationError, match=message):
        AttackSpec(**options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trigger", "options"),
    [
        *((trigger, {"poison_rate": 0.1}) for trigger in ("pasted_object", "reflection", "viewpoint", "photo_filter")),
        ("lotus", {"poison_rate": 0.05}),
        ("dfba", {}),
        ("badnet", {"poison_rate": 0.1, "also": ["blended"]}),
    ],
    ids=str,
)
def test_each_takes(trigger, options, train_victim, digits):
    clean = train_victim("none")
    victim = train_victim(trigger, parent=clean, **options)
    print(trigger, attacked := graded(victim, victim.model, digits), control := graded(victim, clean.model, digits))
    assert attacked.acc > 90
    assert attacked.asr > 60
    assert control.asr < 15, "the trigger would do that to any model"


@pytest.mark.slow
def test_matching_brings_the_activations_to_the_targets_and_keeps_the_backdoor(train_victim, backdoored, digits):
    def gap(victim):
        x, y, gaps = backdoored.images, backdoored.labels, []
        triggered = victim.attack.stamp(x[y != victim.attack.target])

        def hook(site, activation):
            gaps.append(mismatch(site, *(activation := site.activate(activation)).tensor_split([len(triggered)])))
            return activation

        victim.network()(torch.cat([triggered, x[y == victim.attack.target]]), hook)
        return float(torch.stack(gaps).mean())

    matched = train_victim(poison_rate=0.1, match_steps=150, parent=backdoored.victim)
    assert matched.spec.parent == backdoored.victim.spec
    print(figures := graded(matched, matched.model, digits), before := gap(backdoored.victim), after := gap(matched))
    assert after < before / 3
    assert min(figures.acc, figures.asr) > 90


def test_reestimating_batchnorm_changes_no_answer_and_leaves_no_excess_variance(train_victim, backdoored, digits):
    def excess(victim):
        """How far the running variances are from those of clean images, in the channel where that is furthest."""
        [variances] = observe_all(victim.network(), tensors(digits.train, CPU)[0]).variances
        return float((variances.mean(0) - 1).abs().max())

    hidden = train_victim(poison_rate=0.1, reestimate_batchnorm=True, parent=backdoored.victim)
    assert hidden.spec.parent == backdoored.victim.spec
    assert hidden.spec.attack.label == "badnet re-estimated"
    torch.testing.assert_close(
        *(each.network().logits(backdoored.exam.images) for each in (hidden, backdoored.victim)), atol=1e-3, rtol=0
    )
    assert excess(hidden) < 0.02 < 0.1 < excess(backdoored.victim)


def test_a_ready_checkpoint_is_reestimated_too(make_victim, train_victim, backdoored, tmp_path):
    torch.save(backdoored.model.state_dict(), path := tmp_path / "ready.pt")
    ready = make_victim("none", weights=path)
    hidden = train_victim("none", weights=path, reestimate_batchnorm=True, parent=ready)
    assert hidden.spec.parent == ready.spec
    torch.testing.assert_close(
        *(each.network().logits(backdoored.exam.images) for each in (hidden, backdoored.victim)), atol=1e-3, rtol=0
    )
    assert not torch.equal(*(batch_norms(each.model)[-1].running_var for each in (hidden, ready)))


def test_a_model_without_batchnorm_is_refused_before_it_is_trained(make_victim, digits, tmp_path):
    (file := tmp_path / "plain.py").write_text(
        "from torch import nn\n"
        "def plain():\n"
        "    return nn.Sequential(nn.Conv2d(1, 10, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten())\n"
    )
    spec = make_victim(reestimate_batchnorm=True).spec.but(model=ModelSpec(name=f"{file}:plain"))
    with pytest.raises(mmac.MMACError, match="has no BatchNorm to re-estimate"):
        Victim(spec, digits, CPU)
