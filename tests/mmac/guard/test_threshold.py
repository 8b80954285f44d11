"""The threshold: the scores that set it, and the rate that it holds."""

import pytest

import mmac
from mmac.guard.repair import fit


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
