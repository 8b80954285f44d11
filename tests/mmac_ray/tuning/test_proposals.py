"""Searches as Tune's users write them, on objectives that need no victim."""

from statistics import median

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError
from ray import tune
from ray.tune.search.optuna import OptunaSearch

from mmac.core.errors import MMACError
from mmac_ray.study.defense_specs import defense_specs
from mmac_ray.study.schema import Study
from mmac_ray.study.search import Search
from mmac_ray.study.space import contains
from mmac_ray.tuning.proposals import BATCH, proposer
from mmac_ray.tuning.searcher import Observation, suggest_batch
from mmac_ray.tuning.trials import Score, Trial, best, objective

PI = {"pi": {"uniform": [0.5, 1.0]}}


def search(count, score=lambda point: Score(0, 0), stored=(), **options):
    """The trials of a search that runs one at a time. It follows the `stored` points first, as a resumed one does."""
    study, trials = Study(search=options), []
    source = proposer(defense_specs(study)[0], study.search)
    for number in range(count):
        if (point := source.propose(number, trials, stored[number] if number < len(stored) else None)) is None:
            break
        trials.append(Trial(number, 0, point, scores={"victim": score(point)}))
    return trials


@settings(max_examples=6)
@given(seed=st.integers(0, 99), searcher=st.sampled_from(["tpe", "random", "optuna"]))
def test_a_small_space_is_covered_and_no_point_runs_twice(seed, searcher):
    space = {"pi": [0.9, 0.95, 0.99], "maxima_per_class": tune.randint(1, 3)}
    points = [tuple(trial.params.values()) for trial in search(9, space=space, seed=seed, searcher=searcher)]
    assert sorted(points) == [(pi, count) for pi in space["pi"] for count in (1, 2)]


@pytest.mark.parametrize(
    ("domain", "plain"),
    [
        (tune.uniform(2, 9), {"uniform": [2, 9]}),
        (tune.loguniform(2, 9), {"log_uniform": [2, 9]}),
        (tune.choice([2, 9]), [2, 9]),
    ],
)
def test_tunes_domains_mean_what_the_plain_ones_do(domain, plain):
    assert Search(space={"alpha": domain}) == Search(space={"alpha": plain})


def test_steps_and_upper_ends_are_as_in_tune():
    space = {"steps": tune.qrandint(10, 30, 10), "maxima_per_class": tune.lograndint(1, 3)}
    points = {tuple(trial.params.values()) for trial in search(9, space=space)}
    assert points == {(steps, count) for steps in (10, 20, 30) for count in (1, 2)}


def test_the_searcher_knows_the_limit_on_accuracy():
    def score(point):
        return Score(100 * point["pi"], 5 * (point["pi"] > 0.7))

    bound, free = (search(40, score, space=PI, max_acc_drop=limit) for limit in (2, 100))
    assert median(trial.params["pi"] for trial in bound[20:]) == pytest.approx(0.7, abs=0.05)
    assert median(trial.params["pi"] for trial in free[20:]) > 0.9
    assert 0.68 < best(bound, Search()).params["pi"] <= 0.7


@pytest.mark.parametrize("searcher", ["tpe", "optuna", OptunaSearch(seed=3)], ids=["tpe", "by name", "an instance"])
def test_a_seeded_searcher_learns_and_resumes_exactly(searcher):
    options = {"score": lambda point: Score(-abs(point["pi"] - 0.8), 0), "space": PI, "searcher": searcher}
    whole = [trial.params for trial in search(25, **options)]
    assert [trial.params for trial in search(25, stored=whole[:14], **options)] == whole
    assert sum(abs(point["pi"] - 0.8) < 0.08 for point in whole[15:]) >= 6


def test_a_long_search_draws_its_points_in_batches_and_resumes_exactly_within_one():
    space = PI | {"lambda_schedule": ["linear", "cosine"], "steps": [20]}
    options = {"score": lambda point: Score(-abs(point["pi"] - 0.8), 0), "space": space}
    whole = [trial.params for trial in search(72, **options)]
    assert [trial.params for trial in search(72, stored=whole[:59], **options)] == whole
    assert sum(abs(point["pi"] - 0.8) < 0.08 for point in whole[56:]) >= 10
    batch = suggest_batch(space, [Observation(point, point["pi"]) for point in whole], BATCH, "seed")
    assert len({point["pi"] for point in batch if contains(space, point)}) > BATCH // 2


def test_the_objective_is_a_mean_a_worst_case_a_sum_of_goals_or_a_function():
    scores = [Score(80, 0, acc=90, asr=10, attack="a"), Score(20, 1, acc=80, asr=30, attack="b")]
    searches = [{}, {"aggregate": "worst"}, {"goals": ["asr", "acc"]}, {"goals": "asr", "aggregate": "worst"}]
    searches.append({"objective": lambda victims: -victims.set_index("attack").asr["a"]})
    assert [objective(scores, Search(**each)) for each in searches] == [50, 20, 65, -30, -10]
    with pytest.raises(MMACError, match=r"search\.aggregate failed.*columns gain"):
        objective(scores, Search(aggregate=lambda victims: victims.no_such_column))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"searcher": "tpee"}, "Did you mean 'tpe'"),
        ({"searcher": OptunaSearch}, "give an instance"),
        ({"space": {"pi": tune.sample_from(lambda _: 0.9)}}, "tune.uniform"),
        ({"time_budget": "soon"}, "30m"),
        ({"goals": ["asr", "asr"]}, "twice"),
    ],
)
def test_a_search_that_cannot_run_is_refused(options, message):
    with pytest.raises(ValidationError, match=message):
        Search(**options)


def test_a_searcher_whose_library_is_missing_is_refused_before_any_work():
    with pytest.raises(MMACError, match="Install its library"):
        search(1, searcher="zoopt")
