import os
import random
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import mmac
from commands import BIN, IS_ISOLATED, alive, background, end, invoke, isolated, run, wait_for
from folders import (
    ONE_WORKER,
    QUICK,
    assert_records_are_whole,
    assert_same_figures,
    client,
    entries,
    outcome,
    quick_study,
    repairs,
    runs,
)

SWEEP = (BIN / "mmac", "sweep", "--out")


def assert_nothing_redone(before, folder):
    """Each entry holds its own start time, so one that was computed again would differ."""
    after = {kind: entries(folder, kind) for kind in before}
    assert all(after[kind].get(key) == meta for kind in before for key, meta in before[kind].items())
    return after


def stop(driver, how):
    """Signal a driver, and see its Ray go with it."""
    family = driver.children(recursive=True)
    # After SIGKILL, Ray's small agents take a minute or two to notice. Its workers must go at once.
    core = ("raylet", "gcs_server", "ray::Actor")
    working = [p for p in family if how != signal.SIGKILL or p.name().startswith(core)]
    assert len(working) >= len(core)
    driver.send_signal(how)
    driver.wait(120)
    wait_for(lambda: not any(map(alive, working)), 60)
    end(family)


def fill(disk, driver):
    while driver.poll() is None:  # SQLite frees its journal now and then
        with pytest.raises(OSError, match="No space"), (disk / "filler").open("ab", 0) as filler:
            while True:
                filler.write(bytes(1 << 16))
        time.sleep(0.01)
    (disk / "filler").unlink()


def take_through(faults, built_in, sweep, home):
    """The built-in study, taken through each fault in turn and then to its end. Yields how each run of it ended."""
    (disk := home / "disk").mkdir()
    seen, folder, log = SimpleNamespace(ends={}), disk / "study", home / "log"
    options, stored = (folder, *built_in.alone), {"victims": {}, "results": {}, "plans": {}}
    if IS_ISOLATED:
        run("mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", disk)
    for fault in faults:
        wanted = len(repairs(folder)) + 2
        with background(log, *SWEEP, *options, env={"MMAC_CACHE": str(home)}) as driver:
            if fault == signal.SIGINT:
                seen.victim, seen.checkpoint = wait_for(lambda: entries(folder, "checkpoints")).popitem()
                driver.suspend()
                seen.second_driver = invoke("sweep", "--out", *options, code=2)
                os.kill(seen.checkpoint["epochs"][-1]["pid"], signal.SIGKILL)
                driver.resume()
                os.kill(wait_for(lambda: repairs(folder)).popitem()[1]["place"]["pid"], signal.SIGKILL)
            wait_for(lambda wanted=wanted: len(repairs(folder)) >= wanted)
            fill(disk, driver) if fault == "full disk" else stop(driver, fault)
        statuses = (
            {run.info.status for run in runs(client(folder))} if fault in (signal.SIGINT, signal.SIGTERM) else None
        )
        seen.ends[fault] = SimpleNamespace(code=driver.returncode, log=log.read_text(), statuses=statuses)
        stored = assert_nothing_redone(stored, folder)
    sweep("--out", *options)
    assert_nothing_redone(stored, folder)
    seen.folder = folder
    yield seen
    if IS_ISOLATED:
        run("umount", "--lazy", disk)


@pytest.fixture(scope="module")
def ordeal(built_in, sweep, tmp_path_factory):
    """Both kinds of worker are killed, and then the driver is interrupted."""
    yield from take_through([signal.SIGINT], built_in, sweep, tmp_path_factory.mktemp("ordeal"))


@pytest.fixture(scope="module")
def long_ordeal(built_in, sweep, tmp_path_factory):
    faults = (signal.SIGKILL, signal.SIGTERM, *["full disk"] * IS_ISOLATED)
    yield from take_through(faults, built_in, sweep, tmp_path_factory.mktemp("ordeal"))


def test_a_killed_trainer_goes_on_from_its_last_epoch_and_a_killed_trial_runs_again(ordeal):
    epochs, done = entries(ordeal.folder, "victims")[ordeal.victim]["epochs"], ordeal.checkpoint["epochs"]
    assert (len(epochs), epochs[: len(done)]) == (20, done)
    assert epochs[-1]["pid"] != epochs[0]["pid"]
    assert all(f"A {role} worker was lost" in ordeal.ends[signal.SIGINT].log for role in ("trainer", "trial"))
    assert "failed" not in {trial["status"] for trial in outcome(ordeal.folder)["trials"]}


@pytest.mark.parametrize(
    ("how", "study"), [(signal.SIGINT, "ordeal"), pytest.param(signal.SIGTERM, "long_ordeal", marks=pytest.mark.slow)]
)
def test_a_driver_that_is_asked_to_stop_does_so_cleanly(how, study, request):
    ended = request.getfixturevalue(study).ends[how]
    assert ended.code == 130
    assert "run the same command to resume" in ended.log
    assert "Traceback" not in ended.log
    assert "RUNNING" not in ended.statuses


def test_a_second_driver_is_refused(ordeal):
    assert "Another sweep is running" in ordeal.second_driver


@isolated
@pytest.mark.slow
def test_a_full_disk_stops_the_study(long_ordeal):
    ended = long_ordeal.ends["full disk"]
    assert ended.code == 2
    assert "The disk is full" in ended.log
    assert "Traceback" not in ended.log


@pytest.mark.parametrize("study", ["ordeal", pytest.param("long_ordeal", marks=pytest.mark.slow)])
def test_after_every_fault_a_study_resumes_to_the_results_of_an_unbroken_one(study, built_in, request):
    folder = request.getfixturevalue(study).folder
    assert_same_figures(folder, built_in.folder)
    assert_records_are_whole(folder)


@pytest.mark.slow
def test_ten_kills_at_random_moments_lose_nothing_and_duplicate_nothing(tmp_path):
    moments, folder, log = random.Random(0), tmp_path / "study", tmp_path / "log"
    study = ["--set", "search.trials=24", "--set", "search.early_stop=false", "--set", "train.epochs=40"]
    started = time.monotonic()
    run(*SWEEP, tmp_path / "unbroken", *study, env={"MMAC_CACHE": str(tmp_path / "one")})
    length, stored = time.monotonic() - started, {"victims": {}, "results": {}, "plans": {}}
    env, progress = {"MMAC_CACHE": str(tmp_path / "two")}, []
    for _ in range(10):
        with background(log, *SWEEP, folder, *study, env=env) as driver:
            deadline, enough = (
                time.monotonic() + moments.uniform(0.1, 0.6) * length,
                len(stored["results"]) + moments.randint(1, 4),
            )
            wait_for(lambda d=deadline, n=enough: time.monotonic() > d or len(entries(folder, "results")) >= n)
            time.sleep(moments.uniform(0, 0.5))
            assert driver.poll() is None, "the study ended before it could be killed"
            driver.kill()
        stored = assert_nothing_redone(stored, folder)
        progress.append(len(stored["results"]))
    print("results stored at each kill:", progress)
    assert len(set(progress)) >= 4
    run(*SWEEP, folder, *study, env=env)
    assert_nothing_redone(stored, folder)
    assert_same_figures(folder, tmp_path / "unbroken")
    assert_records_are_whole(folder)


def test_a_diverged_trial_and_one_out_of_memory_fail_alone(built_in, sweep, tmp_path):
    space = "search.space={lr: [1e30, 1e31], maxima_batch: [17, 10000000000000000]}"
    output = sweep("--out", tmp_path, *QUICK, *ONE_WORKER, "--set", space, "--set", "search.trials=5", code=1)
    expected = {
        f"trial {t['number']}:": "out of memory" if t["params"]["maxima_batch"] > 17 else "diverged (NaN)"
        for t in outcome(tmp_path)["trials"]
        if t["params"] != {"lr": 0.025, "maxima_batch": 17}
    }
    assert set(expected.values()) == {"out of memory", "diverged (NaN)"}
    failures = outcome(tmp_path)["failures"]
    assert len(failures) == len(expected) == sum(r.info.status == "FAILED" for r in runs(client(tmp_path), "trial"))
    assert all(
        any(line.startswith(trial) and reason in line for line in failures) for trial, reason in expected.items()
    )
    assert f"{len(failures)} FAILED" in output
    assert outcome(tmp_path)["winner"] == 0
    failed = next(run for run in runs(client(tmp_path), "trial") if run.info.status == "FAILED")
    assert "Traceback" in Path(client(tmp_path).download_artifacts(failed.info.run_id, "traceback.txt")).read_text()
    assert "Traceback" in (tmp_path / "study.log").read_text()
    assert "diverged (NaN)" in invoke("status", tmp_path)


@pytest.mark.slow
def test_a_worker_that_keeps_dying_leaves_its_exit_code_and_a_job_has_a_time_limit(built_in, sweep, tmp_path):
    class Crashes(mmac.Repair):
        def defend(self, case):
            os._exit(7)

    class Hangs(mmac.Repair):
        def defend(self, case):
            time.sleep(600)

    found = {}
    for defense, resources in ((Crashes, {}), (Hangs, {"job_timeout": "10s"})):
        study = quick_study(defenses=[defense], resources=resources)
        (found[defense],) = sweep.run(study, tmp_path / defense.__name__).failures
    assert "exit code 7" in found[Crashes]
    assert "it took over 0:00:10. Raise resources.job_timeout" in found[Hangs]
