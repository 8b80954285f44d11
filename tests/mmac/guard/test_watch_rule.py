"""The classes that the probes suspect, and the labels that follow under the watch rule."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mmac
from mmac.guard.decision.scorer import Scored
from mmac.guard.decision.watch_rule import SteadyCalibration, WatchRule, suspects
from mmac.guard.probes.augmentation_probe import ProbeResult, error_rate
from mmac.guard.probes.targets import Probes, class_suspicion
from mmac.guard.probes.trigger_inversion import Search

CONFIG = mmac.RepairConfig(watch=0.33)


@pytest.fixture(scope="module")
def watching(backdoored):
    return mmac.repair(backdoored.model, backdoored.images, backdoored.labels, CONFIG)


def test_errors_toward_one_class_are_a_trigger_met_and_no_harm():
    labels = torch.arange(100) % 10
    assert error_rate(torch.full((100,), 3), labels, 10, excusable=True) == 0
    assert error_rate((labels + 1) % 10, labels, 10, excusable=True) == 1


@given(pull=st.lists(st.floats(0, 50), min_size=2, max_size=40), targets=st.sets(st.integers(0, 1), max_size=1))
def test_at_most_a_fifth_of_the_classes_are_suspected_and_a_found_target_most(pull, targets):
    watch = class_suspicion(torch.tensor(pull), list(targets))
    assert 0 <= watch.min() <= watch.max() <= 1
    assert watch.sum() <= 0.2 * len(pull) + 1e-5
    assert all(watch[target] == watch.max() > 0 for target in targets)


@pytest.mark.parametrize(("patched", "gates"), [(1, [0.9, 0.5, 0.9, 0.9]), (0, [0.95, 0.5, 0.9, 0.9])])
def test_a_watch_reaches_down_to_the_median_only_where_a_warp_points_to_the_class(patched, gates, watching, backdoored):
    attraction, patch = torch.tensor([0.0, 1, 0, 0]), Search(None, torch.tensor([patched]), None, 0, 0.1)
    probes = Probes(ProbeResult({}, attraction, attraction), {"patch": patch})
    assert WatchRule(CONFIG).fit(probes, torch.ones(4).bool(), 1).gates.tolist() == pytest.approx(gates)
    x = backdoored.exam.images[: backdoored.exam.clean]
    verdict, target = watching.predict(x), backdoored.victim.attack.target
    ordinary = (verdict.score <= watching.detector.scores.quantile(0.9)) & (verdict.original == target)
    assert target in watching.summary.watched
    assert set(verdict.label[ordinary].tolist()) == {target}


def test_a_doubtful_answer_never_stands_in_the_class_of_a_clearly_found_trigger(watching, backdoored):
    rule, target = watching.rule, backdoored.victim.attack.target
    assert watching.summary.accused == [target]
    answers = torch.tensor([target, target, (target + 1) % 10, (target + 1) % 10, (target + 1) % 10])
    original = 10 * torch.nn.functional.one_hot(answers, 10).float()
    signals = torch.zeros(5, len(CONFIG.signals))
    signals[1:, 0] = (rule.doubtful + rule.unseen) / 2
    confirmed = torch.tensor([1, 2, 1, 0.3, 0.1])[:, None]
    verdict = rule(Scored(original, confirmed * original, signals))
    assert not verdict.flagged.any()
    assert (verdict.label == answers).tolist() == [True, False, True, True, False]


@pytest.mark.parametrize(("classes", "share"), [(50, 0.01), (51, 0.2)])
def test_an_accused_class_is_doubted_more_among_many(classes, share):
    scores, each = torch.linspace(0, 1, 201), torch.zeros(classes)
    state = {"scores": scores, "statistics": scores, "covered": each == 0, "watch": each, "gates": each}
    rule = WatchRule(CONFIG).load(state)
    assert (rule.doubtful, rule.accusing) == pytest.approx((0.99, 1 - share))


@given(seed=st.integers(0, 1000), tainted=st.integers(1, 6), height=st.floats(25, 1e6))
def test_a_few_far_scores_are_set_aside_however_far(seed, tainted, height):
    scores = torch.empty(300).exponential_(generator=torch.Generator().manual_seed(seed))
    scores[:tainted] = height
    found = suspects(scores, torch.arange(300), torch.arange(300))
    assert found[:tainted].all()
    assert SteadyCalibration(scores[~found], CONFIG).threshold < 13
