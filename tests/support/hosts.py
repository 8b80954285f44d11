"""Test hosts on one machine, each with its own network, processes, name, home, Ray folder and sshd."""

import os
import re
import shutil
import site
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

from commands import BIN, CHECKOUT, background, run, wait_for

HOME = Path("/run/home")  # on every host; what it holds is that host's alone
ADDRESSES = {"laptop": "10.77.0.1", "head": "10.77.0.2", "worker": "10.77.0.3"}
QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:0"}


def environment_with_dependencies(venv, seen_as=None, only=None):
    """A new environment that has mmac's dependencies but not mmac, so that installing it needs no network."""
    seen_as = seen_as or venv
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    (packages,) = venv.glob("lib/*/site-packages")
    (venv / "dependencies").mkdir()
    for path in Path(site.getsitepackages()[0]).iterdir():
        if "mmac" not in path.name and (only is None or path.name in only):
            (venv / "dependencies" / path.name).symlink_to(path)
    (packages / "dependencies.pth").write_text(str(seen_as / "dependencies"))
    for tool in ("ray", "mlflow", "uvicorn"):
        (venv / "bin" / tool).write_text(f"#!{seen_as}/bin/python\n" + (BIN / tool).read_text().partition("\n")[2])
        (venv / "bin" / tool).chmod(0o755)
    return venv / "bin"


def copy_of_checkout(folder):
    return shutil.copytree(
        CHECKOUT, folder, ignore=shutil.ignore_patterns(".venv", ".git", "runs", ".*cache", "__pycache__")
    )


@dataclass
class Host:
    name: str
    home: Path  # as the test sees it
    init: psutil.Process

    @property
    def address(self):
        return ADDRESSES[self.name]

    def command(self, *command, folder=HOME):
        """What runs a command there, as its user."""
        enter = ("nsenter", "--target", self.init.pid, "--net", "--pid", "--uts", "--mount")
        return *enter, "env", "-C", folder, f"HOME={HOME}", *(f"{k}={v}" for k, v in QUIET.items()), *command

    def run(self, *command, folder=HOME, **options):
        return run(*self.command(*command, folder=folder), **options)

    def ray(self, command, *arguments, **options):
        """A launcher's command, from the checkout."""
        return self.run(BIN / "ray", command, "cluster.yaml", *arguments, folder=HOME / "mmac", **options)


@contextmanager
def three_hosts(folder, hidden=()):
    """A laptop with a checkout, and two bare machines. None sees `folder` or the `hidden` ones, but for its home."""
    for key in ("host", "key"):
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key)
    Path("/tmp/ray").mkdir(exist_ok=True)
    with ExitStack() as stack:
        hosts = [_boot(name, folder, hidden, stack) for name in ADDRESSES]
        laptop, *nodes = hosts
        laptop.run("sh", "-c", f"ip link add lan up type bridge && ip addr add {laptop.address}/24 dev lan")
        for node in nodes:
            ends = (node.name, "netns", laptop.init.pid, "type", "veth", "peer", "name", "lan", "netns", node.init.pid)
            run("ip", "link", "add", *ends)
            laptop.run("ip", "link", "set", node.name, "master", "lan", "up")
            node.run("sh", "-c", f"ip addr add {node.address}/24 dev lan && ip link set lan up")
            environment_with_dependencies(node.home / ".mmac" / "venv", HOME / ".mmac" / "venv")
        copy_of_checkout(laptop.home / "mmac")
        shutil.copy(folder / "key", laptop.home / "key")
        yield hosts


def _boot(name, folder, hidden, stack):
    (etc := folder / name / "etc").mkdir(parents=True)
    home = etc.parent
    shutil.copy(folder / "host", etc)
    shutil.copy(folder / "key.pub", etc)
    # ssh takes the home folder from the password file, whatever HOME says.
    (etc / "passwd").write_text(
        re.sub(r"(?m)^root:.*", f"root:x:0:0::{HOME}:/bin/bash", Path("/etc/passwd").read_text())
    )
    (etc / "hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{ip} {host}\n" for host, ip in ADDRESSES.items()))
    (etc / "sshd_config").write_text(
        f"HostKey {HOME}/etc/host\nAuthorizedKeysFile {HOME}/etc/key.pub\nPidFile none\nStrictModes no\nUsePAM no\n"
        f"PasswordAuthentication no\nSetEnv PIP_NO_INDEX=1 {' '.join(f'{k}={v}' for k, v in QUIET.items())}\n"
    )
    # The machine's cores are split between the head and the worker.
    (home / ".bashrc").write_text(f"export RAY_OVERRIDE_RESOURCES='{{\"CPU\": {max(os.cpu_count() // 2, 1)}}}'\n")
    (home / ".profile").write_text(". ~/.bashrc\n")
    boot = [
        f"mount -t tmpfs tmpfs /run; mkdir /run/sshd {HOME}; mount --bind {home} {HOME}",
        *(f"mount --bind {HOME}/etc/{file} /etc/{file}" for file in ("passwd", "hosts")),
        *(f"mount -t tmpfs tmpfs {path}" for path in ("/tmp/ray", folder, *hidden)),
        f"hostname {name}; ip link set lo up; /usr/sbin/sshd -D -e -f {HOME}/etc/sshd_config; exit",
    ]
    unshare = ("unshare", "--net", "--pid", "--uts", "--fork", "--mount-proc", "--kill-child")
    log = folder / f"{name}.log"
    process = stack.enter_context(background(log, *unshare, "bash", "-ec", "; ".join(boot)))
    wait_for(lambda: "listening" in log.read_text() or process.poll() is not None)
    assert process.poll() is None, log.read_text()
    return Host(name, home, process.children()[0])


def fill_in(laptop):
    """Edit the four marked lines of the shipped cluster.yaml, and no other."""
    file = laptop.home / "mmac" / "cluster.yaml"
    text = file.read_text()
    values = {"head_ip": ADDRESSES["head"], "worker_ips": f"[{ADDRESSES['worker']}]", "ssh_user": "root"}
    for field, value in (values | {"ssh_private_key": "~/key"}).items():
        text, count = re.subn(rf"({field}:) \S+( +# FILL IN)", rf"\1 {value}\2", text)
        assert count == 1
    file.write_text(text)
