"""Marking a study's winners among its runs. They are known only at its end, and change when it is extended."""

import math
from collections.abc import Collection

from mlflow import MlflowClient
from mlflow.entities import Metric, Run, RunTag

WINNER, SUFFIX = "winner", " · winner"


def mark_winners(client: MlflowClient, study_run: Run, winners: Collection[str]) -> None:
    """Tag and name these runs of a study as its winners, and take that from its others."""
    query = f"tags.`mmac.study` = '{study_run.data.tags['mmac.study']}' and tags.{WINNER} = 'true'"
    marked = {run.info.run_id: run for run in client.search_runs([study_run.info.experiment_id], query, 1, 50_000)}
    for run_id in marked.keys() - winners:
        _mark(client, marked[run_id], False)
    for run_id in winners - marked.keys():
        _mark(client, client.get_run(run_id), True)


def _mark(client: MlflowClient, run: Run, won: bool) -> None:
    tag, metrics = str(won).lower(), []
    for model in run.outputs.model_outputs if run.outputs else ():
        client.set_logged_model_tags(model.model_id, {WINNER: tag})
    if won and "objective" in run.data.metrics:  # the least possible step up, so that it sorts before its equals
        metrics = [Metric("objective", math.nextafter(run.data.metrics["objective"], math.inf), run.info.end_time, 0)]
    client.update_run(run.info.run_id, name=run.info.run_name.removesuffix(SUFFIX) + SUFFIX * won)
    client.log_batch(run.info.run_id, metrics, tags=[RunTag(WINNER, tag)])
