"""Running the `mmac` command, in this process or as a user does."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

from mmac_ray.cli.commands import app

CHECKOUT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def invoke(*arguments, code=0):
    """Run a command that starts no Ray. It must end with `code`, and never with a traceback."""
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.stdout if code == 0 else result.output


def run(*command, code=0, env=None, timeout=600, **options):
    done = subprocess.run(
        [str(part) for part in command],
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=timeout,
        **options,
    )
    assert done.returncode == code, done.stdout[-5000:]
    return done.stdout


@contextmanager
def background(log, *command, env=None):
    """A process whose output goes to `log`. It and all that it started end with the block."""
    with log.open("w") as file:
        process = psutil.Popen(
            [str(part) for part in command], env={**os.environ, **(env or {})}, stdout=file, stderr=file
        )
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            end([*process.children(recursive=True), process])
        process.wait()


def end(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _is_isolated():
    me = psutil.Process().parent() if "PYTEST_XDIST_WORKER" in os.environ else psutil.Process()
    everyone = set(psutil.pids())
    family = {process.pid for process in (me, *me.parents(), *me.children(recursive=True))}
    strangers = [pid for pid in everyone - family if psutil.pid_exists(pid)]
    networks = [name for name, state in psutil.net_if_stats().items() if state.isup]
    return sys.platform == "linux" and os.geteuid() == 0 and networks == ["lo"] and not strangers


IS_ISOLATED = _is_isolated()
isolated = pytest.mark.skipif(
    not IS_ISOLATED,
    reason="needs root in its own network, mount and process namespaces: `ray stop` ends every Ray process that "
    "it can see, and these tests mount and listen (docs/architecture.md)",
)
