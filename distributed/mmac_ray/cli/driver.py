"""The driver's life: claim the folder, run the sweep, stop cleanly, and write what was found."""

import asyncio
import gc
import shlex
import shutil
import signal
from contextlib import closing
from pathlib import Path

from rich.console import Console

from mmac.core.errors import MMACError
from mmac_ray.cli.progress import Progress
from mmac_ray.execution.dispatcher import Dispatcher
from mmac_ray.execution.pool import Pool
from mmac_ray.report.findings import Findings
from mmac_ray.report.page import write_report
from mmac_ray.report.terminal import print_summary
from mmac_ray.storage.folder import STUDY, check_resumable, locked, write_versioned
from mmac_ray.storage.store import Store
from mmac_ray.study.materials import Materials
from mmac_ray.tracking.provenance import origin
from mmac_ray.tracking.runs import Recorder
from mmac_ray.tracking.tracker import Tracker
from mmac_ray.tuning.outcome import Outcome, failures
from mmac_ray.tuning.rows import write_results
from mmac_ray.tuning.sweep import Sweep

STOPS = (signal.SIGINT, signal.SIGTERM)


def drive(materials: Materials, folder: Path, address: str | None, console: Console) -> bool:
    """Run or resume a study in `folder`. Returns whether all its work succeeded."""
    study = materials.study
    progress = Progress(console, materials)
    with closing(Pool(materials, address, progress.say)) as pool:
        if not (folder / STUDY).exists():
            pool.connect()  # to refuse impossible resources before anything is written
        with locked(folder):
            study_id = check_resumable(folder, study, materials.inputs)
            _sweep_up(folder)
            write_versioned(
                folder / STUDY, {"id": study_id, "study": study.model_dump(mode="json"), "inputs": materials.inputs}
            )
            store = Store(folder / "store", lambda path: progress.say(f"{path} is damaged, and will be rebuilt."))
            tracker = Tracker(folder, study.name, study_id, progress.say)
            recorder = Recorder(tracker, materials, store)
            recorder.parent("RUNNING")
            try:
                with progress.display:
                    outcome = asyncio.run(
                        _interruptible(Sweep(Dispatcher(materials, store, pool, progress), recorder, progress))
                    )
                pool.close()
                with console.status("Writing the records and the report"):
                    findings = _conclude(folder, outcome, recorder)
            except BaseException as error:
                tracker.close(discard=True)
                recorder.parent("KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")
                tracker.flush()
                raise
            tracker.close()
            undelivered = tracker.flush()

    print_summary(console, findings)
    for warning in pool.warnings.values():
        progress.say(warning)
    counts = progress.counts
    progress.say(
        f"This run trained {counts['trained']} victims, "
        f"and ran {counts['repair']} repairs and {counts['baseline']} baselines."
    )
    where = shlex.quote(str(folder))
    progress.say(f"Results: {folder / 'results.parquet'}\nReport:  {folder / 'report.html'}\nNext:    mmac ui {where}")
    if undelivered:
        message = f"{undelivered} MLflow records are not yet delivered. Run the same command to send them."
        if not tracker.remote:
            raise MMACError(f"{tracker.error} {message}")
        progress.say(message)
    return not failures(outcome)


async def _interruptible(sweep: Sweep) -> Outcome:
    """Turn Ctrl-C and SIGTERM into a cancellation, which never lands in the middle of a write."""
    loop, task = asyncio.get_running_loop(), asyncio.current_task()
    assert task is not None
    loop.set_exception_handler(lambda loop, context: None)  # each error also reaches the task that awaits it
    before = {stop: signal.signal(stop, lambda *_: loop.call_soon_threadsafe(task.cancel)) for stop in STOPS}
    gc.freeze()  # or each full collection would walk through all the imported libraries
    try:
        return await sweep.run()
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
    except ExceptionGroup as group:
        raise group.exceptions[0] from None
    finally:
        gc.unfreeze()
        for stop, handler in before.items():
            signal.signal(stop, handler)


def _conclude(folder: Path, outcome: Outcome, recorder: Recorder) -> Findings:
    recorder.tracker.flush()
    write_results(folder, recorder.materials, recorder.store, outcome, recorder.tracker.run_ids, origin())
    findings = Findings(folder)
    files = write_report(findings)
    winner = outcome.tunings[0].winner if outcome.tunings else None
    recorder.parent(
        "FAILED" if failures(outcome) else "FINISHED",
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
