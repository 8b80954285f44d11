"""Joining a Ray cluster, or starting a private one that contacts nothing."""

import logging
import os
import secrets
import signal
import site
import socket
import tempfile
import threading
import traceback
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from mmac.core.errors import MMACError, first_line
from mmac_ray.execution.nodes import live_nodes
from mmac_ray.study.schema import Resources

# Workers free and reallocate large tensors at every step. By default glibc hands each back to the
# kernel, and then pays a fault for every page.
WORKER_ENV = {"MALLOC_TRIM_THRESHOLD_": str(1 << 28), "MALLOC_MMAP_THRESHOLD_": str(1 << 25)}
WORKER_ENV["MALLOC_ARENA_MAX"] = "1"  # those two hold only for the main arena, and a job has a thread of its own
# Without it, a worker that was given no GPU sees them all. Each worker reads it from its own environment.
WORKER_ENV["RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO"] = "1"
QUIET: dict[str, Any] = {"logging_level": logging.CRITICAL, "log_to_driver": False}
STARTS = 4  # attempts to start an embedded Ray


def choose_address(address: str | None) -> str | None:
    """The cluster to join, or None for an embedded Ray. Call it before `import ray`, which reads what it sets."""
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    if address.startswith(("ray://", "http://", "https://")):
        raise MMACError(f"The driver must run on a node, not through {address}. Give HOST:PORT, or `ray job submit`.")
    if address != "local":
        return address
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # holds every port on loopback, on Linux too
    return None


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Stay connected to Ray for the length of the block. A connection that the caller already has is left open."""
    import ray

    if ray.is_initialized():
        yield
        return
    with ExitStack() as stack:
        if address is None:
            home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mmac-", ignore_cleanup_errors=True)))
            with environment(_private(home)), _keeping_sigterm():
                _start_embedded()
        else:
            try:
                if address != "auto":  # Ray itself would try for many minutes
                    parts = urlsplit(f"//{address}")
                    socket.create_connection((parts.hostname, parts.port or 6379), timeout=10).close()
                with _keeping_sigterm():
                    ray.init(address, **QUIET)
            except Exception as error:
                raise MMACError(
                    f"Can't join the Ray cluster at {address} ({first_line(error)}). Check that it is running and "
                    "that this machine has its token, or pass --address local."
                ) from None
        stack.callback(ray.shutdown)
        yield


@contextmanager
def _keeping_sigterm() -> Iterator[None]:
    """On the main thread, Ray installs a handler that exits at once. On any, one that aborts three seconds later."""
    from ray._private import ray_constants

    ray_constants.RAY_DISABLE_FAILURE_SIGNAL_HANDLER = True
    before = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, before)


def _start_embedded() -> None:
    """Start Ray on loopback. It allows its own processes 30 seconds, which a busy machine can miss."""
    import ray
    from ray._private import ray_constants

    ray_constants.ENABLE_RAY_CLUSTER = False  # read at import, which a script that uses Tune has already done
    for _ in range(STARTS):
        try:
            ray.init("local", include_dashboard=False, _system_config={"enable_metrics_collection": False}, **QUIET)
            return
        except Exception as error:
            if "timed out" not in str(error).lower():
                raise
            # Ray keeps no handle on a node that failed to start, so its processes are found through the traceback.
            for frame, _ in traceback.walk_tb(error.__traceback__):
                if isinstance(node := frame.f_locals.get("self"), ray._private.node.Node):
                    node.kill_all_processes(check_alive=False, wait=True)
            ray.shutdown()
    raise MMACError(
        f"Ray timed out in {STARTS} attempts to start, as it does on a very busy machine. Try again when the machine "
        "has a free core, or give --address a running cluster."
    )


def _private(home: Path) -> dict[str, str]:
    # Even with usage reports off, Ray asks cloud metadata addresses which provider it runs on, unless it
    # finds a launcher's configuration in its home folder.
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:0",
    }


@contextmanager
def environment(changes: dict[str, str]) -> Iterator[None]:
    """Set variables for the processes that the block starts."""
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def nodes(without: Container[str] = ()) -> list[tuple[float, float]]:
    """The CPUs and GPUs of each live node, but for those with these ids."""
    return [(node.cpus, node.gpus) for node in live_nodes() if node.id not in without]


def capacity(found: list[tuple[float, float]], cpus: int, gpus: float) -> int:
    """How many workers of this size fit. A fraction never spans two GPUs."""
    return sum(int(min(c // cpus, int(g) * int(1 / gpus + 1e-6) if gpus else c)) for c, g in found)


def worker_sizes(resources: Resources, found: list[tuple[float, float]]) -> dict[str, tuple[int, float]]:
    """The CPUs and GPUs of a trainer and of a trial. Ray would wait for ever on a size that fits no node."""
    sizes = {}
    for role in ("trainer", "trial"):
        cpus, gpus = getattr(resources, f"cpus_per_{role}"), getattr(resources, f"gpus_per_{role}")
        gpus = float(any(g for _, g in found)) if gpus is None else gpus
        if not resources.autoscale and not capacity(found, cpus, gpus):
            offer = ", ".join(f"{c:g} CPUs and {g:g} GPUs" for c, g in sorted(set(found)))
            raise MMACError(
                f"A {role} needs {cpus} CPUs and {gpus:g} GPUs on one node, but the nodes have {offer}. "
                f"Lower resources.cpus_per_{role} or resources.gpus_per_{role}. If larger nodes will join, set "
                "resources.autoscale and resources.max_workers."
            )
        sizes[role] = (cpus, gpus)
    return sizes
