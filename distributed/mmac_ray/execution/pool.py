"""The actors of a study, and which job each runs next.

Actors are asked of Ray while there is work for them, and jobs go only to actors that have started. When a node is
lost its actors die, their jobs queue again, and their replacements wait in Ray until there is room. When the size
that suits the cluster changes, the actors of the old size are replaced.
"""

import asyncio
import sys
import time
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayError, RayTaskError

from mmac.core.aliases import moved_names, renamed_arguments
from mmac.core.errors import MMACError, first_line
from mmac_ray.execution import cluster
from mmac_ray.execution.actor import ROLES, Actor, Role, Start
from mmac_ray.execution.exit_codes import ExitFile
from mmac_ray.execution.faults import Quarantine, Retries, ask_for_a_gpu
from mmac_ray.execution.nodes import Node, describe, expects_workers, live_nodes
from mmac_ray.execution.running import Label, RunningJobs
from mmac_ray.execution.sizing import Size, Sizer
from mmac_ray.storage.store import Entry
from mmac_ray.study.context import LOADED_VICTIMS, StudyContext
from mmac_ray.study.fields import clock

__getattr__ = moved_names(__name__)

TICK = 0.5  # seconds between looks at the cluster, and that an idle actor may wait for its next job
FAILED_STARTS = 5  # one after another. Actors that were starting together count once, since one lost node ends them all
BROKEN_NODES = 3  # whose GPUs fail, with none that works, at which a study stops waiting for more nodes
# Finishing what the search waits for comes first; baselines and final evaluations fill the gaps.
URGENT, BACKGROUND = -1.0, float("inf")
UNNAMED = Label("a job", "a victim")


class WorkerLostError(Exception):
    """Every worker that tried a job died, or its time ran out. `detail` is all that Ray said of it."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(reason)
        self.detail = detail


@dataclass(eq=False)
class ActorSlot:
    """An actor, as the driver knows it."""

    actor: Any
    started: bool = False
    busy: bool = False
    idle_since: float = 0.0
    victims: deque[str] = field(default_factory=lambda: deque(maxlen=LOADED_VICTIMS))
    size: Size = (1, 0)
    node_id: str = ""
    gpu: str = ""  # its index on that node
    dropped: bool = False  # by the pool, so that its job's end is no fault
    python: str = ""
    exit_file: ExitFile | None = None


@dataclass(eq=False)
class Request:
    """A job that waits for an actor."""

    victim: str
    priority: float
    granted: asyncio.Future[ActorSlot]

    def rank(self, slot: ActorSlot, in_hand: set[str]) -> tuple[bool, bool, bool, float]:
        """Background jobs come last. Before priority go victims that no other actor has in hand, then those that
        this one has loaded. Two jobs on one victim would each compute the shared work that is still missing,
        which costs more than loading another.
        """
        return self.priority == BACKGROUND, self.victim in in_hand, self.victim not in slot.victims, self.priority


def _loss(error: RayError) -> str:
    if isinstance(error, RayTaskError):  # a worker returns its job's errors, and raises only of its own state
        return first_line(error.cause)
    return "out of memory" if isinstance(error, OutOfMemoryError) else f"it may be out of memory ({first_line(error)})"


class Pool:
    """Connects to Ray when the first job needs it, so a finished study starts nothing.

    Attributes:
        warnings: What it has warned of, by cause, for the study's last lines.
        running: The jobs that workers have in hand.
    """

    @renamed_arguments(materials="context")
    def __init__(self, context: StudyContext, address: str | None, say: Callable[[str], None]) -> None:
        self.context, self.address, self.say = context, address, say
        self.resources = context.study.resources
        self.slots: dict[Role, list[ActorSlot]] = {role: [] for role in ROLES}
        self.waiting: dict[Role, list[Request]] = {role: [] for role in ROLES}
        self.sizes: dict[str, Size] = {}
        self.capacity = {role.value: 1 for role in ROLES}
        self.warnings: dict[object, str] = {}
        self._sizer, self._quarantine = Sizer(self.resources), Quarantine()
        self._failed_starts: list[str] = []
        self._foreseen = 0  # trial jobs that only wait for their victim
        self._stored = 0  # results and checkpoints
        self.running = RunningJobs()
        self._python = ""  # once a worker was lost, its interpreter, for new ones to leave their exit codes
        self._had_a_gpu = False
        self._gpu_request: asyncio.Task[None] | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._stack = ExitStack()

    def connect(self) -> None:
        """Join or start Ray, and refuse resources that no node can give, unless more nodes are to come."""
        if self.sizes:
            return
        embedded = not (self.address or ray.is_initialized())
        self._stack.enter_context(cluster.connected(self.address))
        nodes = live_nodes()
        self.say(describe(nodes, embedded=embedded) + "\n")
        if not self._may_grow(nodes):
            cluster.worker_sizes(self.resources, cluster.nodes())
        self._measure(nodes)
        for name in set(self.context.modules) - {"__main__"}:  # no other node has the researcher's files
            ray.cloudpickle.register_pickle_by_value(sys.modules[name])
        self._context = ray.put(self.context.for_workers())

    def end_actors(self) -> None:
        """Give this study's CPUs and GPUs back."""
        if ray.is_initialized():
            for role, slots in self.slots.items():
                for slot in list(slots):
                    self._drop(role, slot)
            self._quarantine.release([])

    def close(self) -> None:
        """End this study's actors, and leave Ray unless it was running before."""
        self.end_actors()
        self._stack.close()

    async def maintain(self) -> None:
        """Follow the cluster's nodes and retire idle actors, until cancelled."""
        while True:
            await asyncio.sleep(TICK)
            if self.sizes:
                self._measure(nodes := live_nodes())
                self._seek_gpus(nodes)
                self._retire({node.id for node in nodes})
                self._balance()
            for line in self.running.newly_slow():
                self.say(line)
            if len(self._failed_starts) >= FAILED_STARTS:
                raise MMACError(
                    f"Workers fail to start ({Counter(self._failed_starts).most_common()[0][0]}). Check that every "
                    "node has this version of mmac, and enough memory."
                )

    @contextmanager
    def foreseeing(self) -> Iterator[None]:
        """Announce a trial job that comes after the block, so that its actor can start while its victim is examined."""
        self._foreseen += 1
        try:
            yield
        finally:
            self._foreseen -= 1

    def note(self, entry: Entry) -> None:
        """Learn from what a worker sent: a result, or a part of one."""
        self._sizer.measured(entry.meta.get("gpu_memory_share"))
        for warning in entry.meta.get("warnings", ()):
            self._warn(warning, warning)
        self._stored += bool(entry.blobs) or not entry.meta.get("partial")

    async def run(
        self, role: Role, victim: str, priority: float, job: Callable[[Any], Awaitable[Entry]], label: Label = UNNAMED
    ) -> Entry:
        """Run `job` on an actor, and again on another if that one dies. A low priority goes first."""
        self.connect()
        loop, retries = asyncio.get_running_loop(), Retries(self.resources.retries, self._stored)
        while True:
            request = Request(victim, priority, loop.create_future())
            self.waiting[role].append(request)
            loop.call_soon(self._balance)  # not at once, so that jobs asked for together are ranked together
            slot = await request.granted
            try:
                if retries.losses > 1 and not slot.exit_file:  # the job may be the cause, so its next end is to be seen
                    self._drop(role, slot)
                    continue
                with self.running.timed(label):
                    self.note(entry := await asyncio.wait_for(job(slot.actor), self.resources.job_timeout))
                if not (entry.meta.get("out_of_memory") and self._sizer.relieve(role, slot.size)):
                    return entry
                self.say(
                    "A job ran out of memory on a shared GPU. It will run again, and fewer workers will share one."
                )
                self._measure(live_nodes())
            except RayError as error:
                if slot.dropped:
                    continue
                self._drop(role, slot)
                self._python = slot.python
                if not await retries.may_retry(slot.node_id, self._stored):
                    crashed = slot.exit_file and not isinstance(error, RayTaskError | OutOfMemoryError)
                    cause = await slot.exit_file.read(slot.node_id) if slot.exit_file and crashed else None
                    reason = f"its worker died each time, {retries.losses} in all; {cause or _loss(error)}"
                    raise WorkerLostError(reason, str(error)) from None
                self.say(f"A {role} worker was lost; its job will run again: {label}. Cause: {_loss(error)}")
            except TimeoutError:
                if not slot.dropped:
                    self._drop(role, slot)
                limit = clock(self.resources.job_timeout or 0)
                raise WorkerLostError(f"it took over {limit}. Raise resources.job_timeout, and resume.") from None
            finally:
                slot.busy, slot.idle_since = False, time.monotonic()
                loop.call_soon(self._balance)

    def _may_grow(self, nodes: list[Node]) -> bool:
        return self.resources.autoscale or bool(self.address and expects_workers(nodes))

    def _jobs(self, role: Role) -> int:
        return len(self.waiting[role]) + sum(slot.busy for slot in self.slots[role])

    def _warn(self, cause: object, text: str) -> None:
        if cause not in self.warnings:
            self.warnings[cause] = f"Warning: {text}"
            self.say(self.warnings[cause])

    def _measure(self, nodes: list[Node]) -> None:
        self._quarantine.release(nodes)
        before, usable = self.sizes, self._quarantine.usable(nodes)
        self.sizes = self._sizer.sizes([(node.cpus, node.gpus) for node in nodes], sum(map(self._jobs, ROLES)))
        fits = {role: cluster.capacity(usable, *size) for role, size in self.sizes.items()}
        if any(gpus and not fits[role] for role, (_, gpus) in self.sizes.items()):
            self._check_gpus(nodes)
        for role, count in fits.items():  # where none fits, one actor waits in Ray, and an autoscaler sees that
            limit = self.resources.max_workers or count
            self.capacity[role] = max(limit if self.resources.autoscale else min(count, limit), 1)
        if not before and not all(fits.values()):
            self.say("No node has room for a worker yet. The study waits for one to join.")
        elif self.sizes != before and (chosen := [self.sizes[r][1] for r in ROLES if self._sizer.is_open(r)]):
            if gpus := max(chosen):
                self.say(f"Workers take GPUs, {round(1 / gpus)} on each.")
            elif self.address:
                self.say("No node has a GPU for a worker. Work runs on CPUs, and moves to any GPU that joins.")

    def _check_gpus(self, nodes: list[Node]) -> None:
        """No GPU is usable. Stop the study, unless a fault may pass or a working GPU may join."""
        held = [each.start for each in self._quarantine.held]
        if not held or any(start.passing for start in held):
            return
        if not self._may_grow(nodes) or (len(self._quarantine.broken) >= BROKEN_NODES and not self._had_a_gpu):
            raise MMACError(
                f"No node has a GPU that works. On {held[-1].node}: {held[-1].fault} To run on the CPUs, set "
                "resources.gpus_per_trainer and resources.gpus_per_trial to 0."
            )

    def _seek_gpus(self, nodes: list[Node]) -> None:
        """For the roles that work on CPUs, warn of an idle GPU, or ask an autoscaler for one."""
        for role in (role for role in ROLES if self.slots[role] and not self.sizes[role][1]):
            is_open = self._sizer.is_open(role)
            if any(node.gpus for node in nodes):
                if role not in self.warnings and ray.available_resources().get("GPU", 0) > 0:
                    remedy = f"Lower resources.cpus_per_{role}" if is_open else f"Raise resources.gpus_per_{role}"
                    self._warn(role, f"{role} jobs ran on CPUs beside an idle GPU. {remedy} to use it.")
            elif is_open and self.resources.autoscale and (not self._gpu_request or self._gpu_request.done()):
                self._gpu_request = self._spawn(ask_for_a_gpu())

    def _balance(self) -> None:
        self._resize()
        self._hand_over()
        for role, slots in self.slots.items():
            self.waiting[role] = [request for request in self.waiting[role] if not request.granted.done()]
            while self.waiting[role] and (idle := [slot for slot in slots if slot.started and not slot.busy]):
                load = Counter((slot.node_id, slot.gpu) for slot in slots if slot.busy and slot.gpu)
                self._grant(role, min(idle, key=lambda slot: load[slot.node_id, slot.gpu]))
            room = self.capacity[role]
            if self.resources.max_workers:
                others = sum(self._staff(other) for other in ROLES if other != role)
                room = min(room, self.resources.max_workers - others)
            if (jobs := self._jobs(role)) and not self._jobs(Role.TRAINER):
                jobs = max(jobs, self._foreseen)
            for _ in range(min(jobs, room) - self._staff(role)):
                self._hire(role)

    def _staff(self, role: Role) -> int:
        """How many actors a role has, without those on CPUs that only fill in until one on a GPU has started."""
        return sum(bool(slot.size[1]) == bool(self.sizes[role][1]) for slot in self.slots[role])

    def _grant(self, role: Role, slot: ActorSlot) -> None:
        in_hand = {other.victims[-1] for other in self.slots[role] if other.busy}
        request = min(self.waiting[role], key=lambda r: r.rank(slot, in_hand))
        self.waiting[role].remove(request)
        slot.busy = True
        if request.victim in slot.victims:
            slot.victims.remove(request.victim)
        slot.victims.append(request.victim)
        request.granted.set_result(slot)

    def _resize(self) -> None:
        """Drop the actors of an outdated size once they are idle.

        Those on CPUs work on until one on a GPU has started. Their jobs then move there, from their checkpoints.
        """
        gpu_started = any(slot.started and slot.size[1] for slots in self.slots.values() for slot in slots)
        for role, slots in self.slots.items():
            for slot in [slot for slot in slots if slot.size != self.sizes[role]]:
                if not slot.busy if slot.size[1] else gpu_started or not slot.started:
                    self._drop(role, slot)

    def _hand_over(self) -> None:
        """A trainer with nothing to train takes waiting trials, if it has their size. A new actor takes seconds."""
        trainers, trials = self.slots[Role.TRAINER], self.slots[Role.TRIAL]
        if self.sizes.get(Role.TRAINER) != self.sizes.get(Role.TRIAL) or self.waiting[Role.TRAINER]:
            return
        for slot in [slot for slot in trainers if slot.started and not slot.busy][: len(self.waiting[Role.TRIAL])]:
            if unplaced := [other for other in trials if not other.started]:
                self._drop(Role.TRIAL, unplaced[-1])
            trainers.remove(slot)
            slot.victims.clear()
            trials.append(slot)

    def _retire(self, alive: set[str]) -> None:
        """Idle trainers give their GPU back at once; idle defenders only when a victim waits to be trained."""
        for role, slots in self.slots.items():
            unwanted = role == Role.TRAINER or self.waiting[Role.TRAINER]
            needed = self._staff(role) < len(slots)  # by jobs that are to move
            for slot in list(slots):
                idle = not slot.busy and not self.waiting[role] and time.monotonic() - slot.idle_since > TICK
                lost = slot.started and not slot.busy and slot.node_id not in alive
                if lost or (idle and unwanted and (slot.started or not needed)):
                    self._drop(role, slot)

    def _hire(self, role: Role) -> None:
        cpus, gpus = self.sizes[role]
        exit_file = ExitFile(self._python) if self._python else None
        environment = {"env_vars": cluster.WORKER_ENV} | ({"py_executable": exit_file.command} if exit_file else {})
        options = Actor.options(num_cpus=cpus, num_gpus=gpus, runtime_env=environment)  # type: ignore[attr-defined]
        slot = ActorSlot(options.remote(role, self._context, cpus, gpus), size=(cpus, gpus), exit_file=exit_file)
        self.slots[role].append(slot)
        self._spawn(self._start(role, slot, len(self._failed_starts)))

    async def _start(self, role: Role, slot: ActorSlot, failed_before: int) -> None:
        try:
            found: Start = await slot.actor.ready.remote()
        except RayError as error:
            if not slot.dropped:
                if len(self._failed_starts) <= failed_before:
                    self._failed_starts.append(str(error).strip().splitlines()[-1])
                self._drop(role, slot)
            return
        if slot.dropped:
            return
        if found.fault:
            self._warn(found.node_id, f"{found.node}: A GPU fails, and gets no GPU work until it works. {found.fault}")
            self.slots[role].remove(slot)
            self._quarantine.hold(slot.actor, slot.size, found)
            return
        if found.warning:
            self._warn(found.node_id, f"{found.node}: {found.warning}")
        slot.started, slot.idle_since, slot.node_id, slot.gpu = True, time.monotonic(), found.node_id, found.gpu
        slot.python = found.python
        self._had_a_gpu |= bool(slot.size[1])
        self._failed_starts.clear()
        self._balance()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    def _drop(self, role: Role, slot: ActorSlot) -> None:
        self.slots[role].remove(slot)
        slot.dropped = True
        ray.kill(slot.actor)
