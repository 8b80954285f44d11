import os
import random
import signal
import time

import pytest

from commands import BIN, alive, background, end, isolated, run, wait_for
from folders import (
    ONE_WORKER,
    QUICK,
    assert_records_are_whole,
    assert_same_figures,
    client,
    entries,
    outcome,
    repairs,
    runs,
)

SWEEP = (BIN / "mmac", "sweep", "--out")


def assert_nothing_redone(before, folder):
    """Each entry holds its own start time, so one that was computed again would differ."""
    after = {kind: entries(folder, kind) for kind in before}
    assert all(after[kind].get(key) == meta for kind in before for key, meta in before[kind].items())
    return after


def test_a_killed_trainer_goes_on_from_its_last_epoch_and_a_killed_trial_runs_again(tmp_path):
    folder, settings = (
        tmp_path / "study",
        ["--set", "train={epochs: 50, batch_size: 32, optimizer: adamw}", *ONE_WORKER],
    )
    settings += ["--set", "attacks={trigger: badnet, poison_rate: 0.1}", "--set", "repair.steps=150"]
    with background(tmp_path / "log", *SWEEP, folder, *QUICK, *settings) as driver:
        victim, checkpoint = wait_for(lambda: entries(folder, "checkpoints")).popitem()
        os.kill(checkpoint["epochs"][-1]["pid"], signal.SIGKILL)
        os.kill(wait_for(lambda: repairs(folder)).popitem()[1]["place"]["pid"], signal.SIGKILL)
        assert driver.wait(400) == 0, (tmp_path / "log").read_text()
    epochs, done = entries(folder, "victims")[victim]["epochs"], len(checkpoint["epochs"])
    assert (len(epochs), epochs[:done]) == (50, checkpoint["epochs"])
    assert epochs[-1]["pid"] != epochs[0]["pid"]
    assert all(f"A {role} worker was lost" in (tmp_path / "log").read_text() for role in ("trainer", "trial"))
    assert {trial["status"] for trial in outcome(folder)["trials"]} == {"complete"}
    assert_records_are_whole(folder)


def test_a_stopped_driver_resumes_to_the_results_of_an_unbroken_one(built_in, tmp_path):
    folder, log, stored = tmp_path / "study", tmp_path / "log", {"victims": {}, "results": {}, "plans": {}}
    for stop in (signal.SIGINT, signal.SIGKILL, signal.SIGTERM):
        wanted = len(repairs(folder)) + 2
        with background(log, *SWEEP, folder, *built_in.alone) as driver:
            if stop == signal.SIGKILL:
                wait_for(lambda: "victim" in log.read_text())
                driver.suspend()
                assert "Another sweep is running" in run(*SWEEP, folder, code=2)
                driver.resume()
            wait_for(lambda wanted=wanted: len(repairs(folder)) >= wanted)
            family = driver.children(recursive=True)
            # After SIGKILL, Ray's small agents take a minute or two to notice. Its workers must go at once.
            core = ("raylet", "gcs_server", "ray::Actor")
            working = [p for p in family if stop != signal.SIGKILL or p.name().startswith(core)]
            assert len(working) >= len(core)
            driver.send_signal(stop)
            code = driver.wait(120)
            wait_for(lambda working=working: not any(map(alive, working)), 60)
            end(family)
        if stop != signal.SIGKILL:
            assert code == 130
            assert "run the same command to resume" in log.read_text()
            assert "Traceback" not in log.read_text()
            assert "RUNNING" not in {run.info.status for run in runs(client(folder))}
        stored = assert_nothing_redone(stored, folder)
    run(*SWEEP, folder, *built_in.alone)
    assert_nothing_redone(stored, folder)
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


def test_a_diverged_trial_and_one_out_of_memory_fail_alone(built_in, tmp_path):
    space = "search.space={lr: [1e30], steps: [20, 10000000000000000]}"
    output = run(*SWEEP, tmp_path, *QUICK, *ONE_WORKER, "--set", space, "--set", "search.trials=5", code=1)
    expected = {
        f"trial {t['number']}:": "out of memory" if t["params"]["steps"] > 20 else "diverged (NaN)"
        for t in outcome(tmp_path)["trials"]
        if t["params"] != {"lr": 0.05, "steps": 20}
    }
    assert set(expected.values()) == {"out of memory", "diverged (NaN)"}
    failures = outcome(tmp_path)["failures"]
    assert len(failures) == len(expected) == sum(r.info.status == "FAILED" for r in runs(client(tmp_path), "trial"))
    assert all(
        any(line.startswith(trial) and reason in line for line in failures) for trial, reason in expected.items()
    )
    assert f"{len(failures)} FAILED" in output
    assert outcome(tmp_path)["winner"] == 0


@isolated
def test_a_full_disk_stops_the_study_and_it_resumes(built_in, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", disk)
    try:
        with background(tmp_path / "log", *SWEEP, disk / "study", *built_in.alone) as driver:
            wait_for(lambda: repairs(disk / "study"))
            while driver.poll() is None:  # SQLite frees its journal now and then
                with pytest.raises(OSError, match="No space"), (disk / "filler").open("ab", 0) as filler:
                    while True:
                        filler.write(bytes(1 << 16))
                time.sleep(0.01)
            assert driver.returncode == 2
        assert "The disk is full" in (tmp_path / "log").read_text()
        assert "Traceback" not in (tmp_path / "log").read_text()
        stored = {"results": entries(disk / "study", "results")}
        (disk / "filler").unlink()
        run(*SWEEP, disk / "study", *built_in.alone)
        assert_nothing_redone(stored, disk / "study")
        assert_same_figures(disk / "study", built_in.folder)
        assert_records_are_whole(disk / "study")
    finally:
        run("umount", "--lazy", disk)
