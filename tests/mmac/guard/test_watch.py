"""The classes that the guard watches or accuses, and the labels that follow."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mmac.guard.earning import Earned, harm


def test_errors_toward_one_class_are_a_trigger_met_and_no_harm():
    labels = torch.arange(100) % 10
    assert harm(torch.full((100,), 3), labels, 10, excusable=True) == 0
    assert harm((labels + 1) % 10, labels, 10, excusable=True) == 1


@given(pull=st.lists(st.floats(0, 50), min_size=2, max_size=40), targets=st.sets(st.integers(0, 1), max_size=1))
def test_at_most_a_fifth_of_the_classes_are_watched_and_a_found_target_most(pull, targets):
    watch = Earned({}, torch.tensor(pull)).watch(list(targets))
    assert 0 <= watch.min() <= watch.max() <= 1
    assert watch.sum() <= 0.2 * len(pull) + 1e-5
    assert all(watch[target] == watch.max() > 0 for target in targets)


def test_a_watch_reaches_down_to_the_median_only_where_a_warp_points_to_the_class(guard, backdoored):
    assert Earned({}, torch.zeros(4), warped=[1]).gates(patched=[1, 2]).tolist() == pytest.approx([0.9, 0.5, 0.95, 0.9])
    x = backdoored.exam.images[: backdoored.exam.clean]
    verdict, target = guard.predict(x), backdoored.victim.attack.target
    ordinary = (verdict.score <= guard.detector.scores.quantile(0.9)) & (backdoored.model(x).argmax(1) == target)
    assert target in guard.summary.watched
    assert set(verdict.label[ordinary].tolist()) == {target}


def test_a_doubtful_answer_never_stands_in_the_class_of_a_clearly_found_trigger(guard, backdoored):
    fusion, target = guard.fusion, backdoored.victim.attack.target
    assert guard.summary.accused == [target]
    answers = torch.tensor([target, target, (target + 1) % 10, (target + 1) % 10, (target + 1) % 10])
    original = 10 * torch.nn.functional.one_hot(answers, 10).float()
    signals = torch.zeros(5, len(fusion.kept))
    signals[1:, 0] = (fusion.doubtful + fusion.unseen) / 2
    confirmed = torch.tensor([1, 2, 1, 0.3, 0.1])[:, None]
    verdict = fusion.decide(original, confirmed * original, signals)
    assert not verdict.flagged.any()
    assert (verdict.label == answers).tolist() == [True, False, True, True, False]


@pytest.mark.parametrize(("classes", "share"), [(50, 0.01), (51, 0.2)])
def test_an_accused_class_is_doubted_more_among_many(classes, share, guard):
    fusion, scores = copy.deepcopy(guard).fusion, torch.linspace(0, 1, 201)
    fusion.network.classes = classes
    fusion.calibrate(scores, scores)
    assert (fusion.doubtful, fusion.accusing) == pytest.approx((0.99, 1 - share))
