"""The driver's life: claim the folder, run the sweep, keep its status and results current, and stop cleanly."""

import asyncio
import shlex
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from rich.console import Console

from mmac.core.aliases import moved_names, renamed_arguments
from mmac.core.errors import MMACError
from mmac_ray.cli.event_loop import run_interruptibly
from mmac_ray.cli.progress import Progress
from mmac_ray.execution.dispatcher import Dispatcher
from mmac_ray.execution.pool import Pool
from mmac_ray.report.findings import Findings
from mmac_ray.report.page import write_report
from mmac_ray.report.terminal import print_summary
from mmac_ray.storage.folder import LOG, PARTIAL, STUDY, check_resumable, locked, write_versioned
from mmac_ray.storage.reuse import OtherStudies
from mmac_ray.storage.store import Store
from mmac_ray.study.context import StudyContext
from mmac_ray.tracking.provenance import origin, source_tags
from mmac_ray.tracking.runs import Recorder
from mmac_ray.tracking.tracker import Tracker
from mmac_ray.tuning.outcome import Outcome, failures
from mmac_ray.tuning.rows import write_results
from mmac_ray.tuning.sweep import Sweep

__getattr__ = moved_names(__name__)

OUTAGE_SECONDS = 60  # for which a study that has ended waits for MLflow
STATUS_SECONDS = 2.0  # between writes of status.json
SNAPSHOT_SHARE = 0.02  # of the driver's time, at most, that goes into writing the results so far


@renamed_arguments(materials="context")
def drive(context: StudyContext, folder: Path, address: str | None, console: Console) -> bool:
    """Run or resume a study in `folder`. Returns whether all its work succeeded."""
    study = context.study
    progress = Progress(console, context)
    # An embedded Ray ends with the thread that started it, so the sweep's thread outlives the pool.
    with ThreadPoolExecutor(1) as thread, closing(Pool(context, address, progress.say)) as pool:
        if not (folder / STUDY).exists():
            pool.connect()  # to refuse impossible resources before anything is written
        with locked(folder), progress.logging_to(folder / LOG):
            study_id = check_resumable(folder, study, context.inputs)
            _sweep_up(folder)
            write_versioned(
                folder / STUDY, {"id": study_id, "study": study.model_dump(mode="json"), "inputs": context.inputs}
            )
            store = Store(folder / "store", lambda path: progress.say(f"{path} is damaged, and will be rebuilt."))
            others = OtherStudies(store, source_tags()["mmac.version"])
            tracker = Tracker(folder, study.name, study_id, progress.say)
            recorder = Recorder(tracker, context, store)
            recorder.parent("RUNNING")
            sweep = Sweep(Dispatcher(context, store, pool, progress, others), recorder, progress)
            try:
                with progress.display:
                    outcome = run_interruptibly(_watched(sweep, folder, progress, recorder), thread)
                pool.end_actors()
                with console.status("Writing the records and the report"):
                    findings = _conclude(folder, outcome, recorder)
            except BaseException as error:
                stopped = isinstance(error, KeyboardInterrupt)
                tracker.close(discard=True)
                progress.end(folder, "stopped" if stopped else "failed", None if stopped else error)
                recorder.parent("KILLED" if stopped else "FAILED")
                tracker.flush()
                raise
            tracker.close()
            undelivered = tracker.flush(OUTAGE_SECONDS)
            if findings.rows.run_id.isna().any():  # those runs were not yet delivered when the rows were written
                write_results(folder, context, store, outcome, tracker.run_ids, origin())
            progress.end(folder, "finished")

    print_summary(console, findings)
    for warning in pool.warnings.values():
        progress.say(warning)
    progress.say(progress.work_done)
    where = shlex.quote(str(folder))
    progress.say(f"Results: {folder / 'results.parquet'}\nReport:  {folder / 'report.html'}\nNext:    mmac ui {where}")
    if undelivered:
        message = f"{undelivered} MLflow records are not yet delivered. Run the same command to send them."
        if not tracker.remote:
            raise MMACError(f"{tracker.error} {message}")
        progress.say(message)
    return not failures(outcome)


async def _watched(sweep: Sweep, folder: Path, progress: Progress, recorder: Recorder) -> Outcome:
    """Run the sweep, and meanwhile write its status and the results that it has so far."""
    jobs, outcome, tracker = sweep.jobs, sweep.outcome, recorder.tracker
    task, due, written = asyncio.create_task(sweep.run()), 0.0, progress.workload.counts()
    try:
        while True:
            if (line := progress.update(folder, jobs.pool)) and not tracker.error:
                recorder.parent("RUNNING", line)
            if (await asyncio.wait([task], timeout=STATUS_SECONDS))[0]:
                return task.result()
            # While stored results are read back, the folder's own files are the fuller ones.
            if progress.counts and (began := time.monotonic()) >= due and written != progress.workload.counts():
                write_results(folder / PARTIAL, jobs.context, jobs.store, outcome, dict(tracker.run_ids), origin())
                due, written = began + (time.monotonic() - began) / SNAPSHOT_SHARE, progress.workload.counts()
    finally:
        task.cancel()


def _conclude(folder: Path, outcome: Outcome, recorder: Recorder) -> Findings:
    recorder.tracker.flush()
    write_results(folder, recorder.context, recorder.store, outcome, recorder.tracker.run_ids, origin())
    shutil.rmtree(folder / PARTIAL, ignore_errors=True)
    findings = Findings(folder)
    files = write_report(findings)
    winner = outcome.tunings[0].winner if outcome.tunings else None
    recorder.parent(
        "FAILED" if failures(outcome) else "FINISHED",
        outcome=outcome,
        tags={"winner": f"trial {winner.number}"} if winner else {},
        metrics={"best_objective": winner.objective} if winner else {},
        files=files,
    )
    return findings


def _sweep_up(folder: Path) -> None:
    """Remove the scratch files of a driver that was killed."""
    for path in [*folder.glob(".*.partial*"), *folder.glob("store/*/.*.partial*")]:
        path.unlink()
    for path in folder.glob(".mlflow-*"):
        shutil.rmtree(path)
