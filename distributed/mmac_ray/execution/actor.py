"""The Ray actor that hosts a trainer or a defender."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from pkgutil import resolve_name
from typing import Any, NamedTuple

import ray

from mmac.core.errors import MMACWarning
from mmac_ray.execution.startup import preload


class Role(StrEnum):
    """What an actor is for. `resources` sizes each by this name."""

    TRAINER = "trainer"
    TRIAL = "trial"


ROLES = {Role.TRAINER: "mmac_ray.execution.trainer:Trainer", Role.TRIAL: "mmac_ray.execution.defender:Defender"}


class Start(NamedTuple):
    """Where an actor started, and what it found of its GPU."""

    node_id: str
    node: str
    fault: str | None  # why it can't be used
    warning: str | None
    passing: bool = False  # the fault may end by itself, as a lack of memory does
    gpu: str = ""  # its index on that node
    python: str = ""  # the path of its interpreter


@ray.remote
class Actor:
    """Hosts a trainer or a defender, so that only the workers import torch."""

    def __init__(self, role: Role, *arguments: Any) -> None:
        self.arguments, self._thread = arguments, ThreadPoolExecutor(1)
        self._become(role)
        self._show, warnings.showwarning = warnings.showwarning, self._hear

    def _hear(self, message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        """Nobody reads a worker's log, so our own warnings also travel with its results."""
        if category is MMACWarning:
            self.worker.heard.add(str(message))
        self._show(message, category, *where, **more)

    def _become(self, role: Role) -> None:
        preload(ROLES[role].partition(":")[0])
        preload("torch._dynamo")  # or the first job would take seconds for it, while other workers could do that job
        self.role, self.worker = role, resolve_name(ROLES[role])(*self.arguments)
        self.worker.place["node"] += f" ({ray.util.get_node_ip_address()})"

    def ready(self) -> Start:
        """Returns once the actor has been placed and has started."""
        worker, node_id = self.worker, ray.get_runtime_context().get_node_id()
        node, gpu = worker.place["node"], worker.place["gpu"]
        return Start(node_id, node, worker.fault, worker.warning, worker.fault_may_pass, gpu, sys.executable)

    def train(self, *arguments: Any) -> Any:
        """Yield what the trainer does."""
        yield from self.worker.train(*arguments)

    def run(self, *arguments: Any) -> Any:
        """Start a defender's job, and `follow` it. A short job, which has no checkpoint, takes only this call."""
        if self.role != Role.TRIAL:
            self._become(Role.TRIAL)
        self._job = self._thread.submit(self.worker.run, *arguments)
        self._job.add_done_callback(lambda _: self.worker.outbox.put(None))
        return self.follow()

    def follow(self) -> Any:
        """Wait for the job's next checkpoint, which is marked `partial`, or for its result."""
        checkpoint = self.worker.outbox.get()
        return self._job.result() if checkpoint is None else (checkpoint, {})
