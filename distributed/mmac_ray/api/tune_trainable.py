"""`mmac_ray.trainable`: a study's trial as a function that Ray Tune can drive."""

import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError
from ray import tune
from rich.console import Console

from mmac.core.errors import MMACError
from mmac.core.schema import canonical_keys, explain
from mmac.defenses import DEFENSES
from mmac_ray.cli.event_loop import run_interruptibly
from mmac_ray.cli.progress import Progress
from mmac_ray.execution.cluster import choose_address
from mmac_ray.execution.dispatcher import Dispatcher, VictimRef
from mmac_ray.execution.jobs import Defend, Result
from mmac_ray.execution.pool import Pool, Role
from mmac_ray.storage.store import Entry, Store
from mmac_ray.study.context import StudyContext, gather
from mmac_ray.study.defense_specs import DefenseSpec
from mmac_ray.study.schema import Study
from mmac_ray.study.search import GOALS, Search
from mmac_ray.tuning.sweep import Sweep
from mmac_ray.tuning.trials import Trial, aggregated, score


class _Setup(NamedTuple):
    """All that a trial needs. It travels through Ray's object store, so nodes share no files."""

    context: StudyContext
    spec: DefenseSpec
    search: Search
    victims: list[tuple[VictimRef, Entry]]
    size: tuple[int, float]


def trainable(study: Study, address: str | None = None) -> Callable[..., Any]:
    """A Tune trainable, whose `config` is a point over the options of the study's searched defense.

    A trial runs that defense on each victim that a search may see, on the search split. After each victim it reports
    `objective`, `asr`, `acc`, `pacc`, `fpr`, `tpr` and `auc` over the victims so far, the largest `acc_drop`,
    `within_limit`, and `complete`, which is true once it has met them all.

    This call trains the victims, or takes them from the cache that it shares with `run`. Call `ray.init` first to
    have them trained on that cluster.

    Args:
        study: Its victims, splits, options and objective are used, and its `resources` size the trials.
        address: The cluster to train on, as for `run`.
    """
    context = gather(study)
    tuned = [spec for spec in context.specs if spec.name in study.tuned or len(context.specs) == 1]
    if not tuned:
        raise MMACError("The study searches no defense. Name one in search.tune.")
    progress = Progress(Console(force_jupyter=False), context)
    with (
        tempfile.TemporaryDirectory(prefix="mmac-victims-") as scratch,
        ThreadPoolExecutor(1) as thread,
        closing(Pool(context, choose_address(address), progress.say)) as pool,
    ):
        pool.connect()
        sweep = Sweep(Dispatcher(context, store := Store(Path(scratch)), pool, progress), progress)
        found = run_interruptibly(
            sweep.assess_all([each for each in study.victims() if not study.holds_out(each)]), thread
        )
        victims = [(replace(each, refs={}), store.require("victims", each.id)) for each in found if each.counts]
        cpus, gpus = pool.sizes[Role.TRIAL]
    if not victims:
        raise MMACError("No victim is left to search on: each failed, or its attack did. See the lines above.")
    search = context.for_workers().study.search.model_copy(update={"aggregate": study.search.aggregate})
    setup = _Setup(context.for_workers(), tuned[0], search, victims, (cpus, gpus))
    return tune.with_resources(tune.with_parameters(mmac_trial, setup=setup), {"cpu": cpus, "gpu": gpus})


def mmac_trial(config: dict[str, Any], setup: _Setup) -> None:
    """One trial, in Tune's worker."""
    from mmac_ray.execution.defender import Defender, run_job

    context, spec, search, victims, size = setup
    defender, trial = Defender(context, *size), Trial(0, 0, config)
    try:
        options = spec.configured(canonical_keys(config, DEFENSES.find(spec.name).model_fields))
    except ValueError as error:
        reason = explain(error) if isinstance(error, ValidationError) else error
        raise MMACError(f"param_space must be over the options of {spec.name}: {reason}") from None
    job = Defend(spec.graded, options, "search", identity=None, keeps_student=False)
    for count, (victim, entry) in enumerate(victims, 1):
        result = Result("", run_job(defender.examiner(victim.spec, entry), job).meta)
        trial.scores[victim.id] = score(result, victim.undefended, spec.name, victim.attack, victim.spec.seed)
        trial.finish(search)
        figures = {name: aggregated(list(trial.scores.values()), name, search) for name in GOALS}
        tune.report(
            {name: value for name, value in figures.items() if value is not None}
            | {"objective": trial.objective, "acc_drop": trial.acc_drop, "within_limit": not trial.excess(search)}
            | {"victim": victim.id, "complete": count == len(victims)}
        )
