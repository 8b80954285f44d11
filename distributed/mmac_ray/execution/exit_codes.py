"""A worker's exit code, which Ray discards. The worker runs under a shell that leaves it in a file on its node."""

import asyncio
import shlex
import signal
import time
import uuid
from pathlib import Path

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

WAIT = 2.0  # seconds for the shell to write the file


class ExitFile:
    """One worker's file. `command` takes the place of its interpreter, as the runtime's `py_executable`."""

    def __init__(self, python: str) -> None:
        self.path = f"/tmp/mmac-exit-{uuid.uuid4().hex}"
        self.command = shlex.join(["sh", "-c", f'"$0" "$@" || echo $? > {self.path}', python])

    async def read(self, node_id: str) -> str | None:
        """The exit code in words; None if the node is gone, or the shell was ended with its worker."""
        pinned = NodeAffinitySchedulingStrategy(node_id, soft=False)
        try:
            code = await asyncio.wait_for(_take.options(scheduling_strategy=pinned).remote(self.path), 60)
        except (RayError, TimeoutError):
            return None
        if code is None:
            return None
        if code - 128 not in tuple(signal.Signals):
            return f"exit code {code}"
        ending = signal.Signals(code - 128)
        return f"exit code {code} ({ending.name})" + ", so it may be out of memory" * (ending == signal.SIGKILL)


@ray.remote(num_cpus=0, max_retries=0)
def _take(name: str) -> int | None:
    path, deadline = Path(name), time.monotonic() + WAIT
    while not (path.exists() and (text := path.read_text().strip())):
        if time.monotonic() > deadline:
            return None
        time.sleep(0.05)
    path.unlink()
    return int(text)
