import getpass
import http.client
import os
import re
import shutil
import site
import sys
from pathlib import Path

import psutil
import pytest
from ruamel.yaml import YAML

from commands import BIN, CHECKOUT, background, invoke, isolated, listening, run, wait_for
from folders import assert_records_are_whole, client, outcome, repairs, results, runs

QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:0"}


def environment_with_dependencies(venv):
    """A new environment that has mmac's dependencies but not mmac, so that installing it needs no network."""
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    (packages,) = venv.glob("lib/*/site-packages")
    (shared := venv / "dependencies").mkdir()
    for path in Path(site.getsitepackages()[0]).iterdir():
        if "mmac" not in path.name:
            (shared / path.name).symlink_to(path)
    (packages / "dependencies.pth").write_text(str(shared))
    for tool in ("ray", "mlflow"):
        (venv / "bin" / tool).write_text(f"#!{venv}/bin/python\n" + (BIN / tool).read_text().partition("\n")[2])
        (venv / "bin" / tool).chmod(0o755)
    return venv / "bin"


def copy_of_checkout(folder):
    return shutil.copytree(
        CHECKOUT, folder, ignore=shutil.ignore_patterns(".venv", ".git", "runs", ".*cache", "__pycache__")
    )


def status_without_token(port):
    """What one of the test's own cluster's ports answers to HTTP; None if it speaks gRPC."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=5)
    try:
        connection.request("GET", "/metrics")
        return connection.getresponse().status
    except (http.client.HTTPException, OSError):
        return None


@isolated
@pytest.mark.skipif(not (Path("/usr/sbin/sshd").exists() and shutil.which("rsync")), reason="needs sshd and rsync")
def test_ray_up_and_ray_submit_over_ssh(tmp_path):
    node, laptop = tmp_path / "node", tmp_path / "laptop"
    checkout = copy_of_checkout(laptop / "mmac")
    environment_with_dependencies(node / ".mmac" / "venv")
    (node / ".bashrc").write_text("cd\n")  # sshd starts in the account's real home, whatever HOME says
    for key in ("host", "key"):
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / key)
    (tmp_path / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1\nHostKey {tmp_path}/host\nAuthorizedKeysFile {tmp_path}/key.pub\nPidFile none\n"
        f"StrictModes no\nUsePAM no\nPasswordAuthentication no\nSetEnv HOME={node} PIP_NO_INDEX=1\n"
    )
    Path("/run/sshd").mkdir(exist_ok=True)
    text = (checkout / "cluster.yaml").read_text()
    for field, value in (
        ("head_ip", "127.0.0.1"),
        ("ssh_user", getpass.getuser()),
        ("ssh_private_key", tmp_path / "key"),
    ):
        text, count = re.subn(rf"({field}:) \S+( +# FILL IN)", rf"\1 {value}\2", text)
        assert count == 1
    (checkout / "cluster.yaml").write_text(text)
    launcher = {"cwd": checkout, "env": {"HOME": str(laptop), "TMPDIR": str(laptop), **QUIET}}

    with background(tmp_path / "sshd.log", "/usr/sbin/sshd", "-D", "-e", "-f", tmp_path / "sshd_config"):
        wait_for(lambda: listening(22))
        try:
            run(BIN / "ray", "up", "-y", "--no-config-cache", "cluster.yaml", **launcher)
            output = run(
                BIN / "ray", "submit", "cluster.yaml", "sweeps/adaptive.py", "--", "--scale", "demo", **launcher
            )
            ports = {c.laddr.port for c in psutil.net_connections() if c.status == "LISTEN"} - {22}
            assert {status_without_token(port) for port in ports} == {401, None}
            stranger = {"HOME": str(tmp_path), "RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "0" * 64}
            assert "Can't join" in run(
                BIN / "mmac", "sweep", "--address", "127.0.0.1:6379", cwd=tmp_path, env=stranger, code=2
            )
            job = (
                "ray job submit -- python ~/leaky.py --scale demo --set defenses=mmdf --set search.trials=1 --out ~/job"
            )
            shutil.copy(checkout / "sweeps" / "leaky_relu.py", node / "leaky.py")
            assert "Ray cluster: 1 node" in run(BIN / "ray", "exec", "cluster.yaml", job, **launcher)
            run(BIN / "ray", "rsync-down", "cluster.yaml", "~/runs/adaptive-demo/", tmp_path / "home", **launcher)
        finally:
            for process in psutil.process_iter():  # the cluster's daemons, known by the home that sshd gave them
                try:
                    if process.environ().get("HOME") == str(node):
                        process.kill()
                except psutil.Error:
                    pass

    assert all(
        text in output for text in ("Scale:    demo", "Ray cluster: 1 node", "Worst β found", "Best configuration")
    )
    assert (node / "job" / "report.html").exists()
    shutil.rmtree(node / "runs")
    folder = tmp_path / "home"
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


@pytest.mark.parametrize("file", ["cluster.yaml", "cluster/aws-gpu.yaml"])
def test_cluster_files_fit_rays_schema(file):
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(YAML(typ="safe").load(CHECKOUT / file))
    validate_config(config)
    assert all("RAY_AUTH_MODE=token" in config[f"{role}_start_ray_commands"][-1] for role in ("head", "worker"))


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
