"""The threshold: the scores that set it, and the rate that it holds."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mmac
from mmac.guard import tail
from mmac.guard.repair import fit

CONFIG = mmac.RepairConfig()


@pytest.mark.parametrize(
    ("options", "held", "reason"),
    [
        ({}, True, ""),
        ({"threshold": "gaussian"}, False, "only assumes"),
        ({"flag_disagreement": True, "init_quantile": 0.01, "pi": 0.5}, False, "flag_disagreement raises"),
    ],
)
@pytest.mark.parametrize("method", ["guard", "mmdf"])
def test_theta_is_held_only_where_it_is_promised(method, options, held, reason, suspect):
    config = mmac.RepairConfig(steps=2, method=method, **options)
    record = fit(suspect, config).record
    assert record.summary.theta_held == held
    assert reason in " ".join(record.caveats())


@given(seed=st.integers(0, 1000), tainted=st.integers(1, 6), height=st.floats(25, 1e6))
def test_a_few_far_scores_are_set_aside_however_far(seed, tainted, height):
    scores = torch.empty(300).exponential_(generator=torch.Generator().manual_seed(seed))
    scores[:tainted] = height
    found = tail.suspects(scores, torch.arange(300), torch.arange(300))
    assert found[:tainted].all()
    assert tail.SteadyCalibration(scores[~found], CONFIG).threshold < 13


@pytest.mark.parametrize("draw", ["normal_", "exponential_"])
def test_the_steady_threshold_keeps_its_rate_over_many_clean_sets(draw):
    generator, rates = torch.Generator().manual_seed(0), []
    for scores in getattr(torch.empty(300, 2240), draw)(generator=generator):
        own, new = scores[:240], scores[240:]
        own = own[~tail.suspects(own, torch.arange(240) % 10, torch.arange(240))]
        rates.append((new > tail.SteadyCalibration(own, CONFIG).threshold).float().mean())
    assert torch.stack(rates).mean() <= CONFIG.theta
