"""Which changes a stored study takes, and what it keeps from before."""

import pytest

from mmac_ray.study.files import resolve
from mmac_ray.study.resuming import conflicts, kept_options, resumed


def study(*settings):
    keys = {"attacks": [{"trigger": "badnet"}], "seeds": [0, 1], "grid": {"repair.pi": [0.9]}, "search": {"trials": 4}}
    return resolve(keys, settings)


@pytest.mark.parametrize(
    "setting",
    [
        "seeds=[0, 1, 2]",
        "seeds=[5, 1, 0]",
        "attacks={trigger: [blend, badnet]}",
        "defenses=[nad, mmac, mmdf, guard]",
        "model=[resnet10_slim, small_cnn]",
        "grid.repair.pi=[0.8, 0.9]",
        "search.trials=5",
        "resources.max_workers=1",
    ],
)
def test_a_study_may_grow_but_not_shrink_and_its_search_keeps_its_victims(setting):
    begun = study()
    grown = resumed(study(setting), begun)
    assert conflicts(begun, grown) == []
    assert (grown.held_out_seed, grown.searched, grown.tuned) == (1, begun.searched, begun.tuned)
    assert [each for each in grown.victims() if not grown.holds_out(each)] == begun.victims()[:1]
    assert bool(conflicts(grown, resumed(begun, grown))) != setting.startswith("resources")


def test_a_new_search_takes_the_new_victims_and_a_new_held_out_seed():
    begun, asked = study(), study("seeds=[0, 1, 2]", "search.aggregate=worst")
    assert conflicts(begun, resumed(asked, begun)) == ["search.aggregate: was mean, is worst"]
    anew = resumed(asked, begun, new_search=True)
    assert (conflicts(begun, anew), anew.held_out_seed, anew.history.generation) == ([], 2, 1)
    assert resumed(asked, anew, new_search=True) == anew, "the same command resumes that search"


def test_an_option_that_was_given_is_never_overridden_even_at_todays_default():
    begun = study("repair.steps=150")
    assert study().repair.steps == 120
    assert conflicts(begun, resumed(study("repair.steps=120"), begun)) == ["repair.steps: was 150, is 120"]
    assert resumed(study(), begun) == begun
    assert kept_options(study(), begun) == ["repair.steps=150"]
