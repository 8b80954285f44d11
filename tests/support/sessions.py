"""Ray clusters that outlive a study, and `mmac sweep` on them from the test's own process."""

import os
from contextlib import ExitStack, contextmanager

import pytest

import mmac_ray
from commands import BIN, background, free_port, invoke, wait_for
from hosts import QUIET

LOOPBACK = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"  # at 0, Ray has one node, and stays on loopback
TOKEN = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": os.urandom(32).hex()}


class Cluster:
    """Nodes on loopback, the first as the head. Calling it runs `mmac sweep` on them."""

    def __init__(self, home, stack, several):
        (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        self.home, self.stack, self.port, self.nodes = home, stack, free_port(), []
        self.env = {"HOME": str(home), "RAY_enable_worker_prestart": "0", LOOPBACK: str(int(several)), **TOKEN, **QUIET}

    def join(self, options, more=None):
        """Start a node, and return its process."""
        address, log = f"127.0.0.1:{self.port}", self.home / f"{len(self.nodes)}.log"
        role = ("--address", address) if self.nodes else ("--head", "--port", self.port, "--include-dashboard=false")
        start = (BIN / "ray", "start", *role, *options, "--block", "--node-ip-address", "127.0.0.1")
        self.nodes.append(node := self.stack.enter_context(background(log, *start, env=self.env | (more or {}))))
        wait_for(lambda: "Ray runtime started" in log.read_text() or node.poll() is not None)
        assert node.poll() is None, log.read_text()
        return node

    @contextmanager
    def reached(self, cwd=None, **variables):
        """Within the block, this process may join the cluster at the address that it is given."""
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(cwd or self.home)
            for name, value in (TOKEN | variables).items():
                patch.setenv(name, str(value))
            yield f"127.0.0.1:{self.port}"

    def __call__(self, *arguments, code=0, cwd=None, **variables):
        with self.reached(cwd, **variables) as address:
            return invoke("sweep", "--address", address, *arguments, code=code)

    def run(self, study, out, new_search=False, **variables):
        """`mmac_ray.run`."""
        with self.reached(**variables) as address:
            return mmac_ray.run(study, out, address, new_search)


@contextmanager
def running(home, *nodes, growing=False):
    """A cluster with a node for each (options, environment). More can join one that is `growing`."""
    with ExitStack() as stack:
        cluster = Cluster(home, stack, growing or len(nodes) > 1)
        for node in nodes:
            cluster.join(*node)
        yield cluster
