"""The actors of a study, and which job each runs next.

Actors are asked of Ray while there is work for them, and jobs go only to actors that have started. So a
lost node needs no special case: its actors die, their jobs queue again, and their replacements wait in Ray
until there is room.
"""

import asyncio
import signal
import sys
import time
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from enum import StrEnum
from pkgutil import resolve_name
from typing import Any, NamedTuple, TypeVar

import ray
from ray.exceptions import OutOfMemoryError, RayError, RayTaskError

from mmac.core.errors import MMACError, first_line
from mmac_ray.execution import cluster
from mmac_ray.execution.nodes import describe, live_nodes
from mmac_ray.execution.startup import preload
from mmac_ray.study.materials import LOADED_VICTIMS, Materials

T = TypeVar("T")


class Role(StrEnum):
    """What an actor is for. `resources` sizes each by this name."""

    TRAINER = "trainer"
    TRIAL = "trial"


ROLES = {Role.TRAINER: "mmac_ray.execution.trainer:Trainer", Role.TRIAL: "mmac_ray.execution.defender:Defender"}
TICK = 0.5  # seconds between looks at the cluster, and that an idle actor may wait for its next job
FAILED_STARTS = 5
# Finishing what the search waits for comes first; baselines and final evaluations fill the gaps.
URGENT, BACKGROUND = -1.0, float("inf")


class WorkerLostError(Exception):
    """Every worker that tried a job died."""


class Start(NamedTuple):
    """Where an actor started, and what it found of its GPU."""

    node_id: str
    node: str
    fault: str | None  # why it can't be used
    warning: str | None


@ray.remote
class Actor:
    """Hosts a trainer or a defender, so that only the workers import torch."""

    def __init__(self, role: Role, *arguments: Any) -> None:
        self.arguments = arguments
        self._become(role)

    def _become(self, role: Role) -> None:
        preload(ROLES[role].partition(":")[0])
        self.role, self.worker = role, resolve_name(ROLES[role])(*self.arguments)

    def ready(self) -> Start:
        """Returns once the actor has been placed and has started."""
        worker = self.worker
        return Start(ray.get_runtime_context().get_node_id(), worker.place["node"], worker.fault, worker.warning)

    def train(self, *arguments: Any) -> Any:
        yield from self.worker.train(*arguments)

    def run(self, *arguments: Any) -> Any:
        if self.role != Role.TRIAL:
            self._become(Role.TRIAL)
        return self.worker.run(*arguments)


@dataclass(eq=False)
class Seat:
    """An actor, as the driver knows it."""

    actor: Any
    started: bool = False
    busy: bool = False
    idle_since: float = 0.0
    victims: deque[str] = field(default_factory=lambda: deque(maxlen=LOADED_VICTIMS))


@dataclass(eq=False)
class Request:
    """A job that waits for an actor."""

    victim: str
    priority: float
    granted: asyncio.Future[Seat]

    def rank(self, seat: Seat, in_hand: set[str]) -> tuple[bool, bool, bool, float]:
        """Background jobs come last. Before priority go victims that no other actor has in hand, then those that
        this one has loaded. Two jobs on one victim would each compute the shared work that is still missing,
        which costs more than loading another.
        """
        return self.priority == BACKGROUND, self.victim in in_hand, self.victim not in seat.victims, self.priority


def _loss(error: RayError) -> str:
    if isinstance(error, RayTaskError):  # a worker returns its job's errors, and raises only of its own state
        return first_line(error.cause)
    return "out of memory" if isinstance(error, OutOfMemoryError) else f"it may be out of memory ({first_line(error)})"


class Pool:
    """Connects to Ray when the first job needs it, so a finished study starts nothing."""

    def __init__(self, materials: Materials, address: str | None, say: Callable[[str], None]) -> None:
        self.materials, self.address, self.say = materials, address, say
        self.resources = materials.study.resources
        self.seats: dict[Role, list[Seat]] = {role: [] for role in ROLES}
        self.waiting: dict[Role, list[Request]] = {role: [] for role in ROLES}
        self.sizes: dict[str, tuple[int, float]] = {}
        self.capacity = {role.value: 1 for role in ROLES}
        self._failed_starts: Counter[str] = Counter()
        self._unusable: dict[str, Start] = {}  # by node
        self._warned: set[str] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._stack = ExitStack()

    def connect(self) -> None:
        """Join or start Ray, and refuse resources that no node can give."""
        if self.sizes:
            return
        on_terminate = signal.getsignal(signal.SIGTERM)
        self._stack.enter_context(cluster.connected(self.address))
        signal.signal(signal.SIGTERM, on_terminate)  # Ray installs a handler that exits at once
        self.say(describe(live_nodes(), embedded=not self.address) + "\n")
        self.sizes = cluster.worker_sizes(self.resources, cluster.nodes())
        self._measure()
        for name in set(self.materials.modules) - {"__main__"}:  # no other node has the researcher's files
            ray.cloudpickle.register_pickle_by_value(sys.modules[name])
        self._materials = ray.put(self.materials)

    def close(self) -> None:
        """Leave Ray, which ends this study's actors."""
        self._stack.close()

    async def maintain(self) -> None:
        """Follow the cluster's size and retire idle actors, until cancelled."""
        while True:
            await asyncio.sleep(TICK)
            if self.sizes:
                self._measure()
                self._retire()
                self._balance()
            if self._failed_starts.total() >= FAILED_STARTS:
                raise MMACError(
                    f"Workers fail to start ({self._failed_starts.most_common()[0][0]}). Check that every node "
                    "has this version of mmac, and enough memory."
                )

    async def run(self, role: Role, victim: str, priority: float, job: Callable[[Any], Awaitable[T]]) -> T:
        """Run `job` on an actor, and again on another if that one dies. A low priority goes first."""
        self.connect()
        loop = asyncio.get_running_loop()
        for attempt in range(self.resources.retries + 1):
            request = Request(victim, priority, loop.create_future())
            self.waiting[role].append(request)
            loop.call_soon(self._balance)  # not at once, so that jobs asked for together are ranked together
            seat = await request.granted
            try:
                return await job(seat.actor)
            except RayError as error:
                self._drop(role, seat)
                reason = _loss(error)
                if attempt < self.resources.retries:
                    self.say(f"A {role} worker was lost; its job will run again. Cause: {reason}")
            finally:
                seat.busy, seat.idle_since = False, time.monotonic()
                loop.call_soon(self._balance)
        raise WorkerLostError(f"its worker died each time, {attempt + 1} in all; {reason}")

    def _measure(self) -> None:
        for role, (cpus, gpus) in self.sizes.items():
            fits = cluster.capacity(cluster.nodes(without=self._unusable if gpus else ()), cpus, gpus)
            if gpus and self._unusable and not fits:
                last = list(self._unusable.values())[-1]
                raise MMACError(
                    f"No node has a GPU that works. On {last.node}: {last.fault} To run on the CPUs, set "
                    "resources.gpus_per_trainer and resources.gpus_per_trial to 0."
                )
            limit = self.resources.max_workers or fits
            self.capacity[role] = limit if self.resources.autoscale else min(fits, limit)

    def _balance(self) -> None:
        self._hand_over()
        for role, seats in self.seats.items():
            waiting = self.waiting[role] = [request for request in self.waiting[role] if not request.granted.done()]
            for seat in seats:
                if waiting and seat.started and not seat.busy:
                    in_hand = {other.victims[-1] for other in seats if other.busy}
                    request = min(waiting, key=lambda r: r.rank(seat, in_hand))
                    waiting.remove(request)
                    seat.busy = True
                    if request.victim in seat.victims:
                        seat.victims.remove(request.victim)
                    seat.victims.append(request.victim)
                    request.granted.set_result(seat)
            room = self.capacity[role]
            if self.resources.max_workers:
                others = sum(len(other) for other in self.seats.values() if other is not seats)
                room = min(room, self.resources.max_workers - others)
            for _ in range(min(len(waiting) + sum(seat.busy for seat in seats), room) - len(seats)):
                self._hire(role)

    def _hand_over(self) -> None:
        """A trainer with nothing to train takes waiting trials, if it has their size. A new actor takes seconds."""
        trainers, trials = self.seats[Role.TRAINER], self.seats[Role.TRIAL]
        if self.sizes.get(Role.TRAINER) != self.sizes.get(Role.TRIAL) or self.waiting[Role.TRAINER]:
            return
        for seat in [seat for seat in trainers if seat.started and not seat.busy][: len(self.waiting[Role.TRIAL])]:
            if unplaced := [other for other in trials if not other.started]:
                self._drop(Role.TRIAL, unplaced[-1])
            trainers.remove(seat)
            seat.victims.clear()
            trials.append(seat)

    def _retire(self) -> None:
        """Idle trainers give their GPU back at once; idle defenders only when a victim waits to be trained."""
        for role, seats in self.seats.items():
            unwanted = role == Role.TRAINER or self.waiting[Role.TRAINER]
            for seat in list(seats):
                idle = not seat.busy and not self.waiting[role] and time.monotonic() - seat.idle_since > TICK
                if idle and unwanted:
                    self._drop(role, seat)

    def _hire(self, role: Role) -> None:
        cpus, gpus = self.sizes[role]
        avoided = {"ray.io/node-id": f"!in({','.join(self._unusable)})"} if gpus and self._unusable else None
        options = Actor.options(  # type: ignore[attr-defined]
            num_cpus=cpus, num_gpus=gpus, runtime_env={"env_vars": cluster.WORKER_ENV}, label_selector=avoided
        )
        seat = Seat(options.remote(role, self._materials, cpus, gpus))
        self.seats[role].append(seat)

        async def start() -> None:
            try:
                found: Start = await seat.actor.ready.remote()
            except RayError as error:
                if seat in self.seats[role]:
                    self._failed_starts[str(error).strip().splitlines()[-1]] += 1
                    self._drop(role, seat)
                return
            warning = f"Its GPU can't be used, so it gets no GPU work. {found.fault}" if found.fault else found.warning
            if warning and found.node_id not in self._warned:
                self._warned.add(found.node_id)
                self.say(f"Warning: {found.node}: {warning}")
            if found.fault:
                self._unusable[found.node_id] = found
                if seat in self.seats[role]:
                    self._drop(role, seat)
            else:
                seat.started, seat.idle_since = True, time.monotonic()
                self._failed_starts.clear()
                self._balance()

        task = asyncio.create_task(start())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _drop(self, role: Role, seat: Seat) -> None:
        self.seats[role].remove(seat)
        ray.kill(seat.actor)
