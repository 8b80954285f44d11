"""Ray clusters that outlive a study, and `mmac sweep` on them from the test's own process."""

import os
from contextlib import ExitStack, contextmanager

import pytest

from commands import BIN, background, free_port, invoke, wait_for
from hosts import QUIET

LOOPBACK = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"  # at 0, Ray has one node, and stays on loopback
TOKEN = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": os.urandom(32).hex()}


@contextmanager
def running(home, *nodes):
    """Start a node for each (options, environment), the first as the head. Yields `mmac sweep` on them."""
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    port = free_port()
    env = {"HOME": str(home), "RAY_enable_worker_prestart": "0", LOOPBACK: str(int(len(nodes) > 1)), **TOKEN, **QUIET}

    def sweep(*arguments, code=0, cwd=None, **variables):
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(cwd or home)
            for name, value in (TOKEN | variables).items():
                patch.setenv(name, str(value))
            return invoke("sweep", "--address", f"127.0.0.1:{port}", *arguments, code=code)

    with ExitStack() as stack:
        for number, (options, more) in enumerate(nodes):
            head = ("--head", "--port", port, "--include-dashboard=false")
            start = ("start", *(("--address", f"127.0.0.1:{port}") if number else head), *options, "--block")
            log = home / f"{number}.log"
            node = stack.enter_context(
                background(log, BIN / "ray", *start, "--node-ip-address", "127.0.0.1", env=env | more)
            )
            wait_for(lambda log=log, node=node: "Ray runtime started" in log.read_text() or node.poll() is not None)
            assert node.poll() is None, log.read_text()
        yield sweep
