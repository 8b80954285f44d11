import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import mmac
from mmac.guard.decision.mmdf import Detector
from mmac.method.statistic import statistic

ORIGINAL = torch.tensor([[9.0, 1, 2], [0, 3, 2], [1, 0, 2]])
BOUNDED = torch.tensor([[4.0, 3, 1], [0, 3, 2], [1.2, 0, 1]])
NULL = torch.linspace(-1, 2, 199)


def test_the_statistic_has_the_value_worked_out_by_hand():
    assert statistic(ORIGINAL, BOUNDED).tolist() == pytest.approx([7 - 1, 1 - 1, 1 - -0.2])


@pytest.mark.parametrize(
    ("options", "labels", "flags"),
    [
        ({}, [1, 1, 2], [True, False, False]),  # the first is corrected although both networks choose class 0
        ({"on_flag": "reject"}, [-1, 1, 2], [True, False, False]),
        ({"flag_disagreement": True}, [1, 1, 0], [True, False, True]),
    ],
)
def test_decisions(options, labels, flags):
    verdict = Detector(NULL, mmac.RepairConfig(**options))(ORIGINAL, BOUNDED)
    assert (verdict.label.tolist(), verdict.flagged.tolist()) == (labels, flags)


def test_the_gaussian_null_is_the_papers():
    detector = Detector(NULL, mmac.RepairConfig.published())
    null, scores = scipy.stats.norm(*scipy.stats.norm.fit(NULL.numpy())), torch.tensor([0.0, 2, 4])
    assert float(detector.threshold) == pytest.approx(null.mean() + 2.576 * null.std(), rel=1e-3)
    assert detector.p_value(scores).tolist() == pytest.approx(null.sf(scores.numpy()), rel=1e-4)


@given(seed=st.integers(0, 1000), count=st.integers(2, 120), theta=st.floats(0.005, 0.4))
def test_the_conformal_threshold_keeps_its_rate_whichever_score_is_the_new_one(seed, count, theta):
    scores = torch.empty(count + 1).cauchy_(generator=torch.Generator().manual_seed(seed))
    flagged = 0
    for index, score in enumerate(scores):
        detector = Detector(torch.cat([scores[:index], scores[index + 1 :]]), mmac.RepairConfig(theta=theta))
        flagged += bool(score > detector.threshold)
        assert bool(score > detector.threshold) == (float(detector.p_value(score[None])) <= detector.rate + 1e-6)
    assert flagged / (count + 1) == pytest.approx(detector.rate)
    assert detector.rate <= max(theta, 1 / (count + 1)) + 1e-9


def test_too_few_images_for_theta_are_reported_with_the_rate_that_holds(backdoored):
    with pytest.warns(mmac.MMACWarning, match=r"27 calibration images are too few.*3\.57%.*332 clean images"):
        guard = mmac.repair(
            backdoored.model, backdoored.images[::10], backdoored.labels[::10], mmac.RepairConfig.mmdf(steps=2)
        )
    assert guard.summary.false_positive_rate == pytest.approx(1 / 28)


def test_calibration_images_do_not_fit_the_bounds(guard, backdoored):
    from mmac.method.algorithm import learn_bounds
    from mmac.method.suspect import Suspect

    config, images = mmac.RepairConfig(steps=10), backdoored.images.clone()
    first = Suspect(guard.network, backdoored.images, backdoored.labels, "")
    images[first.split(config)[1]] = 1 - images[first.split(config)[1]]
    second = Suspect(guard.network, images, backdoored.labels, "")
    assert torch.equal(learn_bounds(first, config)[0][10], learn_bounds(second, config)[0][10])
