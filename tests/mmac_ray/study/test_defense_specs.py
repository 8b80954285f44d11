import pytest

from mmac.core.errors import MMACError
from mmac_ray.study.defense_specs import defense_specs
from mmac_ray.study.files import resolve
from mmac_ray.study.schema import Study


def lineup(*settings):
    return defense_specs(resolve({"defenses": ["nad", "mmac", "mmdf"]}, settings))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ([], [("mmdf", ("mmac", "mmdf"), 8), ("nad", ("nad",), 0)]),
        (["search.objective=mmac", "defenses=mmdf"], [("mmac", ("mmdf",), 8)]),
        (["search.tune=NAD"], [("mmdf", ("mmac", "mmdf"), 1), ("nad", ("nad",), 8)]),
        (["search.tune=[mmdf, nad]"], [("mmdf", ("mmac", "mmdf"), 8), ("nad", ("nad",), 8)]),
        (["search.tune=all"], [("mmac", ("mmac",), 8), ("mmdf", ("mmdf",), 8), ("nad", ("nad",), 8)]),
        (["defenses=[guard_repaired, guard]"], [("guard", ("guard_repaired", "guard"), 8)]),
        (["defenses=[guard, mmdf]"], [("mmdf", ("mmdf",), 8), ("guard", ("guard",), 0)]),
        (
            [
                "defenses=[mmdf, guard]",
                "attacker={}",
                "attacks={trigger: badnet, adaptive_beta: 1, adaptive_knows: guard}",
            ],
            [("guard", ("guard",), 8), ("mmdf", ("mmdf",), 1)],
        ),
    ],
)
def test_each_defense_is_shown_once_and_each_tuned_one_gets_the_same_trials(settings, expected):
    assert [(each.name, each.shown, each.trials) for each in lineup(*settings)] == expected


def test_options_have_two_names_and_a_space_can_be_replaced():
    *_, nad = lineup("baselines.nad.lr=0.5", "options.nad.epochs=7", "search.tune=nad", "search.spaces.NAD.Beta=[1, 2]")
    assert (nad.options["lr"], nad.options["epochs"], nad.space) == (0.5, 7, {"beta": [1, 2]})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["search.tune=ibau"], "not among the defenses"),
        (["search.spaces.nad.lr=[1]"], "Add it to search.tune"),
        (["search.tune=nad", "search.spaces.nad.rl=[1]"], "search.spaces.nad: unknown key 'rl'"),
        (["search.tune=nad", "search.spaces.nad.lr=[-1]"], "greater than 0"),
        (["search.tune=nad", "search.spaces.nad={}"], "nothing to search"),
        (["search.tune=nad", "search.spaces.nad.clean_per_class=[5]"], "splits depend on it"),
        (["options.mmac.steps=3"], "mmac is a part of mmdf"),
    ],
)
def test_a_search_that_cannot_run_is_refused(settings, message):
    with pytest.raises(MMACError, match=message):
        lineup(*settings)


def test_the_guard_takes_the_repairs_options_under_its_own_and_mmdf_stays_mmdf():
    mmdf, guard = lineup("defenses=[mmdf, guard]", "repair={steps: 9, pi: 0.9, method: guard}", "options.guard.PI=0.8")
    assert (guard.options["method"], guard.options["steps"], guard.options["pi"]) == ("guard", 9, 0.8)
    assert ("method" in mmdf.options, mmdf.options["pi"]) == (False, 0.9)


def test_a_value_that_an_earlier_release_implied_is_not_taken_for_todays_default():
    mmdf, anp = lineup("defenses=[mmdf, anp]", "repair.recipe=thorough", "options.anp.cooled=false")
    assert mmdf.defense({}).share_of_offsets == 0
    assert not anp.defense({}).cooled
    assert mmdf.configured({}) != mmdf.configured({"offset_share": None})


@pytest.mark.parametrize(
    ("name", "space", "option"),
    [
        ("mmac", {"watch": [0.1, 0.2]}, "watch"),
        ("mmdf", {"student_lr": [0.1, 0.2]}, "student_lr"),
        ("guard", {"watch": [0.1, 0.2], "max_changed": [0.01, 0.02]}, "max_changed"),
    ],
)
def test_an_option_that_does_nothing_is_not_searched(name, space, option):
    with pytest.raises(MMACError, match=f"{option} does nothing for {name}"):
        defense_specs(Study(defenses=[name], search={"trials": 2, "tune": [name], "spaces": {name: space}}))


def test_the_guards_space_follows_its_rule():
    def space(**options):
        study = Study(defenses=["guard"], options={"guard": options}, search={"trials": 2, "tune": ["guard"]})
        return defense_specs(study)[0].space.keys() & {"watch", "max_changed"}

    assert (space(), space(doubt=0.01)) == ({"max_changed"}, {"watch"})
