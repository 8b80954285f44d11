import asyncio

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmac.defenses.mmac import DEFAULT_SPACE
from mmac_ray.execution.cluster import capacity
from mmac_ray.execution.pool import BACKGROUND, ActorSlot, Request
from mmac_ray.report.search_figures import pareto_front
from mmac_ray.study.schema import Search
from mmac_ray.study.space import contains
from mmac_ray.tuning.rounds import in_window
from mmac_ray.tuning.searcher import Observation, suggest, truncate_history
from mmac_ray.tuning.trials import Score, Trial, best, should_prune


def trial(*gains, drop=0.0, status="complete"):
    return Trial(0, 0, {}, status, scores={str(i): Score(gain, drop) for i, gain in enumerate(gains)})


def test_ranking():
    costly, modest, partial = (trial(99, 99, drop=2.1), trial(-90, -80, None, drop=2), trial(100, status="stopped"))
    assert best([costly, partial, modest], Search()) is modest
    assert modest.objective == -85
    assert best([partial, costly], Search()) is costly
    assert best([partial], Search()) is None


@pytest.mark.parametrize(
    ("candidate", "stops"), [(trial(10), True), (trial(90, drop=3), True), (trial(65), False), (trial(55), False)]
)
def test_only_a_hopeless_trial_stops(candidate, stops):
    rivals = [trial(70, 70), trial(60, 50), trial(20, 90)]
    assert should_prune(candidate, rivals, Search()) == stops
    assert not should_prune(candidate, rivals[:2], Search())


@given(seed=st.integers(0, 1000))
def test_a_suggestion_is_seeded_and_in_the_space(seed):
    assert contains(DEFAULT_SPACE, suggest(DEFAULT_SPACE, [], seed))
    assert suggest(DEFAULT_SPACE, [], seed) == suggest(DEFAULT_SPACE, [], seed) != suggest(DEFAULT_SPACE, [], seed + 1)


def test_the_searcher_learns_from_stored_results():
    space, history = {"x": {"uniform": [0.0, 1.0]}}, []
    for number in range(40):
        point = suggest(space, history, number)
        history.append(Observation(point, None if point["x"] < 0.2 else -abs(point["x"] - 0.8)))
    assert pd.Series([abs(seen.point["x"] - 0.8) for seen in history[20:]]).median() < 0.1


@given(values=st.lists(st.none() | st.integers(0, 9), max_size=40), count=st.integers(1, 6))
def test_a_history_that_was_thinned_first_gives_the_searcher_the_same_trials(values, count):
    history = list(range(len(values)))
    thinned = truncate_history(history, values.__getitem__, count + 1, in_order=True)
    assert truncate_history(thinned, values.__getitem__, count) == truncate_history(history, values.__getitem__, count)
    assert {max(filter(None, values), default=None)} <= {None, *(values[i] for i in thinned)}


def test_what_a_trial_sees_does_not_depend_on_which_finishes_first():
    async def step(index, earlier):
        await asyncio.sleep(0.01 * (index % 3 == 0))
        return len(earlier)

    assert asyncio.run(in_window(7, lambda: 3, step)) == [0, 0, 0, 1, 2, 3, 4]


def test_a_worker_leaves_a_loaded_victim_to_the_one_that_has_it_in_hand():
    slot = ActorSlot(actor=None)
    slot.victims.extend(["in hand", "loaded"])
    expected = [("loaded", 3), ("loaded", 4), ("new", 2), ("in hand", 1), ("loaded", BACKGROUND)]
    requests = [Request(victim, priority, granted=None) for victim, priority in reversed(expected)]
    assert [(r.victim, r.priority) for r in sorted(requests, key=lambda r: r.rank(slot, {"in hand"}))] == expected


def test_fractions_of_a_gpu_do_not_span_two():
    assert [capacity([(64, 2), (1, 1)], 1, share) for share in (1, 0.5, 0.4, 0.1, 0)] == [3, 5, 5, 21, 65]


def test_the_pareto_front():
    points = pd.DataFrame({"acc": [90, 80, 85, 90, 70], "asr": [10, 1, 20, 12, 1]})
    assert list(pareto_front(points).index) == [0, 1]
