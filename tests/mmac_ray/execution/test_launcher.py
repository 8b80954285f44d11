import json
import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from ruamel.yaml import YAML

from commands import BIN, CHECKOUT, background, invoke, isolated, run, wait_for
from folders import assert_records_are_whole, client, outcome, repairs, results, runs
from hosts import HOME, QUIET, copy_of_checkout, environment_with_dependencies, fill_in, three_hosts
from mmac_ray.execution.nodes import Node, missing_workers

# What each of the head's own ports answers to HTTP without a token; None if it speaks gRPC.
STATUSES = """
import http.client, json, psutil

def status(address):
    host = "127.0.0.1" if address.ip in ("0.0.0.0", "::") else address.ip.removeprefix("::ffff:")
    connection = http.client.HTTPConnection(host, address.port, timeout=5)
    try:
        connection.request("GET", "/metrics")
        return connection.getresponse().status
    except (http.client.HTTPException, OSError):
        return None

print(json.dumps([status(c.laddr) for c in psutil.net_connections() if c.status == "LISTEN" and c.laddr.port != 22]))
"""
BRIEF = ("--set", "train.optimizer=adamw", "--set", "repair.steps=40")
ONCE = ("--set", "search.trials=1")
BOTH = {"head (10.77.0.2)", "worker (10.77.0.3)"}


def wait_for_the_worker(head):
    plan = ("bash", "-lc", "mmac sweep --dry-run")
    joined = ("bash", "-lc", "ray status 2>&1 | grep -c ' 2 local.cluster.node' || sleep 3")
    wait_for(lambda: head.run(*joined).strip() == "1", 150)
    return head.run(*plan)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The shipped cluster.yaml, brought up from a laptop. The worker is held back until the head has warned."""
    if not (Path("/usr/sbin/sshd").exists() and shutil.which("rsync")):
        pytest.skip("needs sshd and rsync")
    data = [os.environ["MMAC_TEST_DATA"]] if "MMAC_TEST_DATA" in os.environ else []
    with three_hosts(tmp_path_factory.mktemp("hosts"), hidden=data) as (laptop, head, worker):
        fill_in(laptop)
        with (worker.home / ".profile").open("a") as profile:
            profile.write("until [ -e ~/go ]; do sleep 0.2; done\n")
        laptop.ray("up", "-y")
        alone = head.run("bash", "-lc", "mmac sweep --dry-run")
        (worker.home / "go").touch()
        yield SimpleNamespace(laptop=laptop, head=head, worker=worker, alone=alone, plan=wait_for_the_worker(head))


def brought_home(cluster, name, tmp_path):
    cluster.laptop.ray("rsync-down", f"~/runs/{name}/", HOME / name)
    shutil.rmtree(cluster.head.home / "runs" / name)
    return shutil.move(cluster.laptop.home / name, tmp_path)


@isolated
def test_the_plan_names_the_nodes_and_warns_of_a_worker_that_has_not_joined(cluster):
    assert "Ray cluster: 1 node" in cluster.alone
    assert "have not joined: 10.77.0.3" in cluster.alone
    logs = cluster.alone.partition("on the head, in ")[2].split()[0]
    assert "10.77.0.3" in cluster.head.run("sh", "-c", f"cat {logs}")
    assert all(f"{node}: " in cluster.plan for node in BOTH)
    assert "Warning" not in cluster.plan


def test_missing_workers_are_counted_where_they_have_no_names():
    nodes = [Node("", "head", "127.0.0.1", 1, 0, Path(), True), Node("", "one", "127.0.0.2", 1, 0, Path(), False)]
    cloud = {"available_node_types": {"head": {}, "gpu": {"min_workers": 3}}}
    assert missing_workers(cloud, nodes) == "2 of 3"
    assert missing_workers(cloud | {"provider": {"head_ip": "127.0.0.9"}}, nodes) == "", "another cluster's file"
    assert missing_workers({}, nodes) == ""


@isolated
def test_the_clusters_ports_demand_its_token(cluster):
    assert set(json.loads(cluster.head.run(sys.executable, "-c", STATUSES))) == {401, None}
    stranger = ("RAY_AUTH_MODE=token", f"RAY_AUTH_TOKEN={'0' * 64}")
    assert "Can't join" in cluster.head.run(*stranger, BIN / "mmac", "sweep", "--address", "127.0.0.1:6379", code=2)


@isolated
@pytest.mark.slow
def test_ray_job_submit(cluster):
    shutil.copy(CHECKOUT / "sweeps" / "leaky_relu.py", cluster.head.home / "leaky.py")
    job = "ray job submit -- python ~/leaky.py --scale demo --set defenses=mmdf --set search.trials=1 --out ~/job"
    job += f" {' '.join(BRIEF)} --set train.epochs=2 --set resources.max_workers=1"
    assert "Ray cluster: 2 nodes" in cluster.laptop.ray("exec", job)
    assert (cluster.head.home / "job" / "report.html").exists()


@isolated
def test_ray_submit_runs_a_study_on_the_cluster(cluster, tmp_path):
    output = cluster.laptop.ray("submit", "sweeps/leaky_relu.py", "--", "--scale", "demo", *BRIEF, *ONCE)
    assert "Ray cluster: 2 nodes" in output
    folder = Path(brought_home(cluster, "leaky-relu-demo", tmp_path))
    rows = results(folder).query("split == 'report'").set_index("defense")
    assert rows.asr["mmdf"] < 50 < rows.asr["none"]
    assert_records_are_whole(folder)


@isolated
@pytest.mark.slow
def test_a_plain_tuner_with_asha_drives_the_trainable_on_both_nodes(cluster):
    cluster.laptop.ray("submit", "examples/tune_asha.py", timeout=900)
    trials = pd.read_csv(cluster.head.home / "asha.csv")
    assert (len(trials), set(trials.hostname)) == (8, {"head", "worker"})
    assert (trials.training_iteration == 1 + trials.complete).all()
    assert trials.objective.tolist() == pytest.approx(trials.pacc - trials.asr)
    assert set(trials.complete) == {True, False}, "ASHA stops some trials after their first victim"


@isolated
@pytest.mark.slow
def test_ray_submit_runs_the_adaptive_study_on_both_nodes(cluster, tmp_path):
    output = cluster.laptop.ray("submit", "sweeps/adaptive.py", "--", "--scale", "demo", *BRIEF)
    assert all(
        text in output for text in ("Scale:    demo", "Ray cluster: 2 nodes", "Worst β found", "Best configuration")
    )
    folder = Path(brought_home(cluster, "adaptive-demo", tmp_path))
    invoke("report", folder)
    rows, found = results(folder), outcome(folder)
    table = rows.query("split == 'report' and (is_winner or defense == 'none')").pivot(
        index="beta", columns="defense", values="asr"
    )
    assert {0.5, 1, 5, 10} < set(table.index)
    assert table.notna().all(axis=None)
    assert (table["none"] >= 90).all()
    probed = rows[rows.victim.isin([p["victim"] for p in found["probes"] if p["eligible"]])]
    probed = probed.query(f"defense == 'mmdf' and split == 'search' and trial == {found['probes'][0]['trial']}")
    assert probed.query("in_grid").asr.tolist() == [probed.asr.max()], "the strongest attacker must join the grid"
    assert [trial["round"] for trial in found["trials"]] == [0, 0, 0, 1, 1, 1]
    assert_records_are_whole(folder)
    mlflow = client(folder)
    assert len(runs(mlflow, "probe")) == 2
    assert all("node" in run.data.tags for run in runs(mlflow, "victim") + runs(mlflow, "trial"))
    assert mlflow.list_artifacts(rows.query("split == 'report' and is_winner").run_id.iloc[0], "model")
    assert set(rows.node) == BOTH
    assert {Path(run.data.tags["mlflow.source.name"]).name for run in runs(mlflow)} == {"adaptive.py"}


@isolated
@pytest.mark.slow
def test_a_researchers_own_attack_and_defense_run_on_both_nodes(cluster, tmp_path):
    assert len((CHECKOUT / "sweeps" / "own_ideas.py").read_text().splitlines()) < 60
    cluster.laptop.ray("submit", "sweeps/own_ideas.py", "--", *BRIEF)
    folder = Path(brought_home(cluster, "own-ideas", tmp_path))
    rows = results(folder)
    assert set(rows.query("defense == 'blur'").node) == set(rows.query("trigger == 'stripe'").node) == BOTH
    stripe = rows.query("trigger == 'stripe' and split == 'report' and (is_winner or trial.isna())").set_index(
        "defense"
    )
    assert stripe.asr["none"] > 90
    assert stripe.auc["blur"] > 0.9
    assert "Best configuration of Blur" in invoke("report", folder), "a report needs neither class"


@isolated
@pytest.mark.slow
@pytest.mark.parametrize("changed", [False, True])
def test_ray_up_again_leaves_a_working_cluster_with_the_new_code(changed, cluster, tmp_path):
    if changed:
        (cluster.laptop.home / "mmac" / "mmac" / "added.py").write_text("")
    cluster.laptop.ray("up", "-y")
    assert "Ray cluster: 2 nodes" in wait_for_the_worker(cluster.head)
    assert bool(list(cluster.worker.home.glob(".mmac/venv/lib/*/site-packages/mmac/added.py"))) == changed
    cluster.laptop.ray("submit", "sweeps/leaky_relu.py", "--", "--scale", "demo")
    assert set(results(Path(brought_home(cluster, "leaky-relu-demo", tmp_path))).node) == BOTH


@isolated
@pytest.mark.slow
def test_the_cluster_runs_the_cifar10_study_with_the_data_on_the_head_alone(cluster, real_data, tmp_path):
    shutil.copytree(real_data / "cifar10", cluster.laptop.home / "cifar10")
    cluster.laptop.ray("rsync-up", f"{HOME}/cifar10/", "~/cifar10")
    print(cluster.laptop.ray("submit", "sweeps/cifar10_small.py", "--", "--data", "cifar10", timeout=2400)[-3000:])
    assert not cluster.worker.run(
        "find", HOME, real_data, "-name", "*-of-0000?.parquet", "-o", "-path", "*/.cache/mmac"
    )
    rows = results(Path(brought_home(cluster, "cifar10-small", tmp_path)))
    assert set(rows.query("defense == 'mmdf'").node) == BOTH
    assert (rows.query("defense == 'none'").asr > 90).all()
    assert (rows.query("defense == 'mmdf' and split == 'report' and is_winner").asr < 5).all()


@pytest.mark.parametrize("file", ["cluster.yaml", "cluster/aws-gpu.yaml"])
def test_cluster_files_fit_rays_schema(file):
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(YAML(typ="safe").load(CHECKOUT / file))
    validate_config(config)
    assert all("RAY_AUTH_MODE=token" in config[f"{role}_start_ray_commands"][-1] for role in ("head", "worker"))
    assert "RAY_enable_autoscaler_v2=0" in config["head_start_ray_commands"][-1]


@isolated
@pytest.mark.slow
def test_two_hosts_share_a_study_and_it_survives_losing_one(tmp_path):
    head, worker = "10.77.0.1", "10.77.0.2"
    (home := tmp_path / "home").mkdir()
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    env = {
        "HOME": str(home),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.urandom(32).hex(),
        "MMAC_CACHE": str(home),
        **QUIET,
    }
    # The second host has its own network, processes and name, and sees none of the first one's folders.
    boot = (
        f"mount -t tmpfs tmpfs {tmp_path}; mount -t tmpfs tmpfs /tmp/ray; mkdir {home}; hostname second;"
        "until ip link show mmac1; do sleep 0.1; done;"
        f"ip link set lo up; ip addr add {worker}/24 dev mmac1; ip link set mmac1 up;"
        f"{BIN}/ray start --address {head}:6379 --node-ip-address {worker} --num-cpus 1 --block"
    )
    Path("/tmp/ray").mkdir(exist_ok=True)
    run("ip", "link", "add", "mmac0", "type", "veth", "peer", "name", "mmac1")
    # The link goes when the second host does, so the head's own address is kept off it.
    run("sh", "-c", f"ip addr add {head}/32 dev lo && ip link set mmac0 up && ip route add {worker} dev mmac0")
    start = ("start", "--head", "--node-ip-address", head, "--num-cpus", 1, "--include-dashboard=false", "--block")
    unshare = ("unshare", "--net", "--pid", "--uts", "--fork", "--mount-proc", "--kill-child", "sh", "-c", boot)
    folder, logs = tmp_path / "study", [tmp_path / f"{name}.log" for name in ("head", "worker", "driver")]
    with background(logs[0], BIN / "ray", *start, env=env), background(logs[1], *unshare, env=env) as second:
        wait_for(second.children)
        run("ip", "link", "set", "mmac1", "netns", second.pid)
        wait_for(lambda: all("Ray runtime started" in log.read_text() for log in logs[:2]))
        command = (
            BIN / "mmac",
            "sweep",
            "--address",
            f"{head}:6379",
            "--out",
            folder,
            "--set",
            "search.early_stop=false",
        )
        with background(logs[2], *command, env=env) as driver:
            wait_for(lambda: len({meta["place"]["node"] for meta in repairs(folder).values()}) == 2, 400)
            second.kill()
            assert driver.wait(600) == 0, logs[2].read_text()
    assert all(text in logs[2].read_text() for text in ("2 nodes", "worker was lost"))
    searched = results(folder).query("split == 'search' and defense == 'mmdf'")
    assert len(searched) == 2 * 8
    assert f"second ({worker})" in set(searched.node)
    assert searched.node.nunique() == 2
    assert_records_are_whole(folder)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_outside_the_checkout_beside_dask(source, backdoored, tmp_path):
    import numpy as np
    import torch

    checkout, tools = (copy_of_checkout(tmp_path / "checkout"), environment_with_dependencies(tmp_path / "venv"))
    pip = (tools / "python", "-m", "pip", "--no-cache-dir")
    if source == "wheel":
        run(*pip, "wheel", "--no-index", "--no-deps", "--no-build-isolation", "-w", tmp_path, checkout)
        (what,) = tmp_path.glob("*.whl")
    else:
        run(
            "sh",
            "-c",
            "git init -q && git add -A && git -c user.name=test -c user.email=test@example.org commit -qm all",
            cwd=checkout,
        )
        what = f"git+{checkout.as_uri()}"
    run(*pip, "install", "--no-index", "--no-build-isolation", what)
    shutil.rmtree(checkout)
    torch.save(backdoored.model.state_dict(), tmp_path / "w.pt")
    np.savez(tmp_path / "clean.npz", *backdoored.clean)
    assert "Best configuration" in run(tools / "mmac", "sweep", "--set", "search.trials=1", cwd=tmp_path)
    options = ("--model", "small_cnn", "--weights", "w.pt", "--clean", "clean.npz", "--out", "guard")
    assert "Saved" in run(tools / "mmac", "repair", *options, cwd=tmp_path)
    where = run(
        tools / "python", "-c", "import mmac; from distributed import Client; print(mmac.__file__)", cwd=tmp_path
    )
    assert where.startswith(str(tmp_path / "venv"))
