"""A researcher's own attacks and defenses, before any of them reaches a worker."""

import importlib.util
import sys

import pytest
from pydantic import ValidationError

import mmac
from mmac.attacks import ATTACKS
from mmac.defenses import DEFENSES
from mmac_ray.study.context import gather
from mmac_ray.study.schema import Study

SCRIPT = """
import mmac, torch

SHIFT, PATTERN = 0.25, torch.zeros(4096)

def shifted(x):
    return (x + SHIFT + PATTERN[2000]).clamp(0, 1)

class Base(mmac.Attack):
    default_rate = 0.1

class MyShift(Base):
    def stamp(self, x):
        return shifted(x)

class Idle(mmac.Repair):
    def defend(self, case):
        return mmac.Repaired(case.logits)
"""


@pytest.fixture(autouse=True)
def forget_classes(monkeypatch):
    for registry in (ATTACKS, DEFENSES):
        monkeypatch.setattr(registry, "own", {})


@pytest.fixture
def load(tmp_path, monkeypatch):
    def loaded(text):
        (path := tmp_path / f"script{len(list(tmp_path.iterdir()))}.py").write_text(text)
        spec = importlib.util.spec_from_file_location("script", path)
        monkeypatch.setitem(sys.modules, "script", script := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(script)
        return gather(Study(model="small_cnn", attacks={"trigger": script.MyShift}, defenses=[script.Idle]))

    return loaded


@pytest.mark.parametrize(
    ("old", "new", "changes"),
    [
        ("return shifted(x)", "return shifted(1 - x)", "attack"),
        ("x + SHIFT", "x - SHIFT", "attack"),
        ("0.25", "0.5", "attack"),
        ("\ndef shifted", "PATTERN[2000] = 0.1\ndef shifted", "attack"),
        ("rate = 0.1", "rate = 0.2", "attack"),
        ("(case.logits)", "(case.network.logits)", "defense"),
        ("class Idle", "TRIALS = 9  # and a comment\nclass Idle", None),
    ],
)
def test_a_cache_key_follows_the_class_and_all_that_it_uses(old, new, changes, load):
    def keys(context):
        return context.victim_id(context.study.victims()[0]), context.source("defense idle")

    assert old in SCRIPT
    (victim, defense), (new_victim, new_defense) = keys(load(SCRIPT)), keys(load(SCRIPT.replace(old, new)))
    assert (victim != new_victim, defense != new_defense) == (changes == "attack", changes == "defense")


@pytest.mark.parametrize(
    ("stamp", "message"),
    [("x + 1", "Clamp them"), ("x.mul_(0.5)", "Work on x.clone"), ("x[:, 7]", "MyShift.stamp fails")],
)
def test_a_broken_stamp_is_refused_before_training(stamp, message, load):
    with pytest.raises(mmac.MMACError, match=message):
        load(SCRIPT.replace("return shifted(x)", f"return {stamp}"))


def test_a_class_of_the_wrong_kind_or_with_a_taken_name_is_refused():
    class NAD(mmac.Repair):
        pass

    for keys, message in (({"defenses": NAD}, "Rename the class"), ({"attacks": {"trigger": NAD}}, "of Attack")):
        with pytest.raises(ValidationError, match=message):
            Study(**keys)
    assert Study(defenses=DEFENSES.find("nad")).defenses == ["nad"]


def test_a_scripts_class_keeps_a_name_that_a_later_release_built_in():
    class Grond(mmac.Attack):
        def stamp(self, x):
            return 1 - x

    class D3(mmac.Repair):
        pass

    attack = {"trigger": Grond, "position": [0, 0], "mapping": "all2all"}
    study = Study(model="small_cnn", attacks=attack, defenses=D3)
    assert (ATTACKS.find("grond"), DEFENSES.find("d3"), study.victims()[0].parent) == (Grond, D3, None)
    ATTACKS.own.clear()
    assert Study.stored(study.model_dump(mode="json")) == study
    assert Study(attacks={"trigger": "grond"}).victims()[0].parent.attack.trigger == "none"
