"""Victims and results on demand: from the store if they are there, and from a worker if not."""

import asyncio
import hashlib
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import ray

from mmac.config import RepairConfig
from mmac.files import cache_folder
from mmac.schema import content_id
from mmac.specs import VictimSpec
from mmac_ray.materials import RESULT_REVISION, Materials
from mmac_ray.pool import BACKGROUND, URGENT, Pool, WorkerLostError
from mmac_ray.progress import Progress
from mmac_ray.store import WEIGHTS, Entry, Store

MAX_SHARED = 256  # pieces of shared work kept for a victim; a search over seeds would otherwise add for ever


@dataclass(frozen=True)
class Result:
    """A job's outcome, without its files, which stay in the store under `key`."""

    key: str
    meta: dict[str, Any]

    @property
    def error(self) -> str | None:
        """Why the job failed, if it did."""
        return self.meta.get("error")

    def metric(self, defense: str, name: str) -> Any:
        """One of the evaluator's figures."""
        return self.meta["metrics"][defense][name]


@dataclass(eq=False)
class Target:
    """A victim, as the driver knows it."""

    spec: VictimSpec
    id: str
    attack: str  # its label in tables
    trained: Result
    weights: str = ""  # their hash; results hang on it, since a victim that is trained again may differ
    refs: dict[str, ray.ObjectRef] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """What to call it in a run's name."""
        return f"{self.attack} · seed {self.spec.seed}"


class Jobs:
    """Runs each job at most once, however many parts of the study ask for it."""

    def __init__(self, materials: Materials, store: Store, pool: Pool, progress: Progress) -> None:
        self.materials, self.store, self.pool, self.progress = materials, store, pool, progress
        self.cache = Store(cache_folder(), store.on_damage)
        self._victims: dict[str, asyncio.Task[Target]] = {}
        self._running: dict[str, asyncio.Task[Result]] = {}
        self._splits = content_id(materials.study.splits, materials.cut.report.tolist())

    async def victim(self, spec: VictimSpec) -> Target:
        """A trained victim, or one whose `trained.error` says why there is none."""
        key = self.materials.victim_id(spec)
        if key not in self._victims:
            self._victims[key] = asyncio.create_task(self._victim(spec, key, priority=len(self._victims)))
        return await self._victims[key]

    async def undefended(self, target: Target, split: str) -> Result:
        """The victim's own figures."""
        priority = URGENT if split == "search" else BACKGROUND
        return await self._result("undefended", target, split, priority, lambda: {"split": split})

    async def repair(self, target: Target, config: RepairConfig, priority: float) -> Result:
        """A repair, scored on the search split."""
        return await self._result("repair", target, config, priority, lambda: {"config": config})

    async def final(self, target: Target, repaired: Result) -> Result:
        """A stored repair, scored on the report split."""

        def options() -> dict[str, Any]:
            return {"repaired": self.store.require("results", repaired.key)}

        return await self._result("final", target, (repaired.key, repaired.meta["ended"]), BACKGROUND, options)

    async def baseline(self, target: Target, name: str) -> Result:
        """A baseline, scored on the report split."""
        identity = (name, self.materials.baselines[name])
        return await self._result("baseline", target, identity, BACKGROUND, lambda: {"name": name})

    async def _victim(self, spec: VictimSpec, key: str, priority: float) -> Target:
        target = Target(spec, key, self.materials.study.attack_label(spec), Result(key, {}))
        entry = self.store.get("victims", key)
        if entry is None:
            entry = self.cache.get("victims", key) or await self._train(target, priority)
            if entry.meta.get("lasting", True):
                self.store.put("victims", key, entry)
                self.store.remove("checkpoints", key)
        target.trained = Result(key, entry.meta)
        target.weights = hashlib.sha256(entry.blobs.get(WEIGHTS, b"")).hexdigest()
        return target

    async def _train(self, target: Target, priority: float) -> Entry:
        parent = None
        if target.spec.parent:
            source = await self.victim(target.spec.parent)
            if source.trained.error:
                return _failure(f"the victim that it starts from failed: {source.trained.error}")
            parent = self.store.require("victims", source.id)

        async def job(actor: Any) -> Entry:
            self.progress.training(target.name, 0)
            async for ref in actor.train.remote(target.spec, parent, self.store.get("checkpoints", target.id)):
                entry: Entry = await ref
                if entry.meta.get("partial"):
                    self.store.put("checkpoints", target.id, entry)
                    self.progress.training(target.name, len(entry.meta["epochs"]))
            return entry

        entry = await self._attempt(self.pool.run("trainer", target.id, priority, job))
        self.progress.training(target.name, None)
        if "error" not in entry.meta:
            self.progress.did("trained")
            self.progress.say(f"trained {target.name} in {entry.meta['seconds']:.0f} s")
            with suppress(OSError):  # the shared cache only saves other studies time
                self.cache.put("victims", target.id, entry)
        return entry

    async def _result(
        self, job: str, target: Target, identity: Any, priority: float, options: Callable[[], dict[str, Any]]
    ) -> Result:
        key = content_id(RESULT_REVISION, job, target.weights, target.id, self._splits, identity)

        async def call(actor: Any) -> Entry:
            if "victim" not in target.refs:
                target.refs["victim"] = ray.put(self.store.require("victims", target.id))
            entry, shared = await actor.run.remote(job, target.spec, target.id, target.refs, options())
            if len(target.refs) < MAX_SHARED:
                target.refs |= {name: ray.put(array) for name, array in shared.items() if name not in target.refs}
            return entry

        async def compute() -> Result:
            entry = await self._attempt(self.pool.run("trial", target.id, priority, call))
            if entry.meta.get("lasting", True):
                self.store.put("results", key, entry)
            self.progress.did(job)
            del self._running[key]
            return Result(key, entry.meta)

        if key not in self._running:
            if entry := self.store.get("results", key):
                return Result(key, entry.meta)
            self._running[key] = asyncio.create_task(compute())
        return await self._running[key]

    async def _attempt(self, job: Coroutine[Any, Any, Entry]) -> Entry:
        try:
            return await job
        except WorkerLostError as error:
            return _failure(str(error))


def _failure(reason: str) -> Entry:
    now = time.time()
    return Entry({"error": reason, "lasting": False, "place": {}, "started": now, "ended": now, "seconds": 0.0})
