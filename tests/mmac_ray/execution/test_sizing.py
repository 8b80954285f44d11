import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmac_ray.execution.actor import Role
from mmac_ray.execution.cluster import capacity
from mmac_ray.execution.sizing import Sizer
from mmac_ray.study.schema import Resources

HEAD, FOUR_GPUS = (8, 0), (32, 4)


@pytest.mark.parametrize(
    ("nodes", "peak", "jobs", "resources", "expected"),
    [
        ([HEAD], 0.1, 99, {}, 0),
        ([HEAD, FOUR_GPUS], None, 99, {}, 1),
        ([HEAD, FOUR_GPUS], 0.1, 4, {}, 1),
        ([HEAD, FOUR_GPUS], 0.1, 5, {}, 0.5),
        ([HEAD, FOUR_GPUS], 0.1, 99, {}, 0.25),
        ([HEAD, FOUR_GPUS], 0.3, 99, {}, 0.5),
        ([HEAD, (4, 4)], 0.1, 99, {}, 1),
        ([HEAD, FOUR_GPUS], 0.1, 99, {"max_workers": 4}, 1),
        ([HEAD, FOUR_GPUS], 0.1, 99, {"gpus_per_trial": 1}, 1),
        ([HEAD, (2, 1)], 0.1, 99, {"cpus_per_trial": 4}, 0),
    ],
)
def test_a_trials_share_of_a_gpu(nodes, peak, jobs, resources, expected):
    sizer = Sizer(Resources(**resources))
    sizer.measured(peak)
    assert sizer.sizes(nodes, jobs)["trial"][1] == expected


@given(st.lists(st.tuples(st.floats(0.01, 1), st.integers(0, 40), st.integers(1, 16), st.integers(0, 4)), min_size=1))
def test_a_size_always_fits_and_sharers_never_exceed_the_memory(history):
    sizer = Sizer(Resources())
    for count, (peak, jobs, *node) in enumerate(history, 1):
        sizer.measured(peak)
        for cpus, gpus in sizer.sizes([tuple(node)], jobs).values():
            assert capacity([tuple(node)], cpus, gpus)
            assert bool(gpus) == bool(node[1])
            assert gpus in (0, 1) or max(each[0] for each in history[:count]) < gpus


def test_running_out_of_memory_halves_the_sharing_until_a_job_has_the_whole_gpu():
    sizer, shares = Sizer(Resources()), []
    sizer.measured(0.01)
    while not shares or sizer.relieve(Role.TRIAL, shares[-1]):
        shares.append(sizer.sizes([FOUR_GPUS], 99)["trial"])
    assert [gpus for _, gpus in shares] == [0.25, 0.5, 1]
    assert not Sizer(Resources(gpus_per_trial=0.5)).relieve(Role.TRIAL, (1, 0.5)), "the user's choice stands"
