"""Telling a fault of the cluster from a fault of a job: GPUs that fail their probe, and nodes that are lost."""

import asyncio
import time
from collections import Counter
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mmac_ray.execution.actor import Start
from mmac_ray.execution.nodes import Node
from mmac_ray.execution.sizing import Offer, Size

# Seconds until a GPU is probed again, after a fault that may pass and after any other. They double each time.
PASSING_WAIT, LASTING_WAIT, LONGEST_WAIT = 2, 60, 600


class Held(NamedTuple):
    """An actor whose GPU failed its probe."""

    actor: Any
    size: Size
    start: Start
    until: float


class Quarantine:
    """Keeps failed GPUs from work for a while, by leaving on each the idle actor that found its fault.

    Neither Ray nor an autoscaler then takes that GPU for a free one, and the node's other GPUs stay in use.

    Attributes:
        broken: The ids of the nodes whose latest fault was not of the passing kind.
    """

    def __init__(self) -> None:
        self.held: list[Held] = []
        self.broken: set[str] = set()
        self._faults: Counter[str] = Counter()

    def hold(self, actor: Any, size: Size, start: Start) -> None:
        """Keep an actor, and so its GPU."""
        wait = (PASSING_WAIT if start.passing else LASTING_WAIT) * 2 ** self._faults[start.node_id]
        self.held.append(Held(actor, size, start, time.monotonic() + min(wait, LONGEST_WAIT)))
        self._faults[start.node_id] += 1
        (self.broken.discard if start.passing else self.broken.add)(start.node_id)

    def release(self, nodes: list[Node]) -> None:
        """End the actors whose time is up or whose node is gone. The next one on such a GPU probes it again."""
        alive = {node.id for node in nodes}
        for each in [each for each in self.held if each.until <= time.monotonic() or each.start.node_id not in alive]:
            self.held.remove(each)
            ray.kill(each.actor)

    def usable(self, nodes: list[Node]) -> Offer:
        """The CPUs and GPUs of each node, less those that are held."""

        def held(node: Node, kind: int) -> float:
            return sum(each.size[kind] for each in self.held if each.start.node_id == node.id)

        return [(node.cpus - held(node, 0), node.gpus - held(node, 1)) for node in nodes]


@ray.remote(num_cpus=0, max_retries=0)
def _nothing() -> None:
    pass


async def _can_run(**options: Any) -> bool:
    try:
        await _nothing.options(**options).remote()
    except RayError:
        return False
    return True


async def ask_for_a_gpu() -> None:
    """Keep a request for a GPU pending, which an autoscaler that has GPU nodes answers by starting one."""
    if not await _can_run(num_gpus=1):
        await asyncio.sleep(LONGEST_WAIT)  # this cluster has no such nodes


class Retries:
    """One job's losses of its worker.

    A loss is not counted if the whole node went, provided that the study has stored some result or checkpoint since
    the job's last loss on another node. So a job that brings down every node that it runs on still fails in the end.
    """

    def __init__(self, allowed: int, progress: int) -> None:
        self.allowed, self.losses, self._progress = allowed, 0, progress
        self._counted, self._node_id = 0, ""
        self._doubtful: list[str] = []  # the nodes of losses that may be excused

    async def may_retry(self, node_id: str, progress: int) -> bool:
        """Note a loss on this node. `progress` counts what the study has stored so far."""
        self.losses += 1
        if progress > self._progress or node_id == self._node_id:
            self._doubtful.append(node_id)
        else:
            self._counted += 1
        self._progress, self._node_id = progress, node_id
        if self._counted + len(self._doubtful) > self.allowed:
            # Ray lists a lost node as alive for a while, so each is asked to run an empty task.
            pinned = (NodeAffinitySchedulingStrategy(node, soft=False) for node in self._doubtful)
            self._counted += sum(await asyncio.gather(*(_can_run(scheduling_strategy=each) for each in pinned)))
            self._doubtful.clear()
        return self._counted <= self.allowed
