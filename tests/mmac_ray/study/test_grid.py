"""Grids, before anything runs."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from ray import tune

from mmac.core.errors import MMACError
from mmac_ray.study.defense_specs import defense_specs, largest_clean_set
from mmac_ray.study.files import resolve
from mmac_ray.study.schema import Study


def cells(*settings, **keys):
    return {spec.name: spec.cells for spec in defense_specs(resolve({"defenses": ["mmdf", "nad"], **keys}, settings))}


def some_of(*values):
    return st.lists(st.sampled_from(values), min_size=1, max_size=4)


@given(pi=some_of(0.9, 0.95, 0.99), alpha=some_of(1.1, 1.2), clean=some_of(5, 50))
def test_each_combination_is_one_cell_and_keeps_its_id_as_the_grid_grows(pi, alpha, clean):
    grid = {"repair.pi": pi, "repair.alpha": alpha, "splits.clean_per_class": clean}
    found = cells(grid=grid)["mmdf"]
    assert len({cell.id for cell in found}) == len(found) == math.prod(len(set(axis)) for axis in grid.values())
    assert all(cell.options[name] == cell.values[name] for cell in found for name in ("pi", "alpha"))
    larger = cells(grid=grid | {"repair.pi": [0.5, *pi], "repair.steps": [120, 7]})["mmdf"]
    assert {cell.id for cell in found} < {cell.id for cell in larger}


def test_an_axis_applies_to_the_defenses_that_it_affects():
    grid = {"repair.pi": [0.9, 0.99], "options.nad.lr": [0.1, 0.2, 0.3], "splits.clean_per_class": [5, 10]}
    found = cells("defenses=[mmdf, nad, guard]", "options.nad.clean_per_class=20", grid=grid)
    assert {name: (len(own), set(own[0].values)) for name, own in found.items()} == {
        "mmdf": (4, {"pi", "clean_per_class"}),
        "guard": (4, {"pi", "clean_per_class"}),
        "nad": (3, {"lr"}),
    }


@pytest.mark.parametrize(
    ("grid", "settings"),
    [
        ({"repair": {"pi": [0.9, 0.99]}}, []),
        ({"Repair.PI": [0.9, 0.99, 0.9]}, []),
        ({"options.mmac.pi": [0.9, 0.99]}, []),
        ({"repair.pi": tune.grid_search([0.9, 0.99])}, []),
        ([{"repair.pi": 0.9}, {"repair.pi": 0.99}], []),
        ({"repair.pi": [0.5]}, ["grid.repair.pi=[0.9, 0.99]"]),
        (None, ["grid.repair.pi=[0.9, 0.99]"]),
    ],
)
def test_a_grid_may_be_written_in_several_ways(grid, settings):
    assert cells(*settings, grid=grid) == cells(grid={"repair.pi": [0.9, 0.99]})


def test_a_grid_searches_nothing_unless_asked_and_its_largest_clean_set_is_kept_from_the_report():
    study = Study(grid={"splits.clean_per_class": [5, 70]})
    assert (study.search.trials, largest_clean_set(study, defense_specs(study))) == (1, 70)
    assert Study(grid={"repair.pi": [0.9]}, search={"trials": 3}).search.trials == 3


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"repair.pie": [0.9]}, "Did you mean 'pi'"),
        ({"repair.pi": [0.9, 7]}, "less than or equal to 1"),
        ({"repair.pi": []}, "empty list"),
        ({"pi": [0.9]}, "pi is no axis"),
        ({"attacks.poison_rate": [0.1]}, "take lists under their own keys"),
        ({"splits.search_share": [0.1]}, "share one report split"),
        ({"options.ibau.lr": [0.1]}, "affects none of the study's defenses"),
        ({"repair.pi": [0.9], "options.mmdf.pi": [0.8]}, "the same option"),
        ({"repair.steps": list(range(1, 200)), "repair.seed": list(range(200))}, "the limit is 10,000"),
        ("repair.pi", "paths with lists of values"),
    ],
)
def test_a_grid_that_cannot_run_is_refused(grid, message):
    with pytest.raises(MMACError, match=message):
        cells(grid=grid)
