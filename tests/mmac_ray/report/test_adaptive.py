"""What the report says of an adaptive attack's β."""

import runpy

import pandas as pd
import pytest

from commands import CHECKOUT
from mmac_ray.cli.options import given_keys
from mmac_ray.report.adaptive import verdicts
from mmac_ray.study.files import resolve

SCRIPT = runpy.run_path(str(CHECKOUT / "sweeps" / "adaptive.py"))["STUDIES"]


@pytest.mark.parametrize(
    ("asr", "acc", "said"),
    [
        ((0, 0, 0), (99, 99, 99), "none, since 0.5, 10, 300 tie at ASR 0.0%"),
        ((0, 7, 7), (99, 99, 99), "several, since 10, 300 tie at ASR 7.0%"),
        ((0, 7, 50), (99, 99, 95), "300, with ASR 50.0% under MMDF"),
        ((0, 7, 50), (99, 99, 60), "10, with ASR 7.0% under MMDF"),
        ((0, 7, 50), (60, 60, 60), "No β kept the undefended ACC at 90%"),
    ],
)
def test_a_worst_beta_is_named_only_if_there_is_one(asr, acc, said):
    victims = pd.DataFrame({"beta": [0.5, 10, 300], "series": "badnet", "attack_failed": False, "acc": acc})
    rows = pd.concat([victims.assign(defense="none", asr=100), victims.assign(defense="mmdf", title="MMDF", asr=asr)])
    (line,) = verdicts(rows, SCRIPT["demo"])
    assert said in line


@pytest.mark.parametrize("scale", ["demo", "guard-demo"])
def test_the_scripts_betas_can_be_set(scale):
    study = resolve(given_keys(SCRIPT[scale]), ["attacks.adaptive_beta=[0.5,10]"])
    assert [attack.adaptive_beta for attack in study.attacks] == [0.5, 10] * (1 + (scale != "demo"))
