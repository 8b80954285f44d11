"""Victims and results on demand: from the store if they are there, and from a worker if not."""

import asyncio
import hashlib
import time
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

import ray

from mmac.core.aliases import renamed_arguments
from mmac.core.files import cache_folder
from mmac.core.schema import content_id
from mmac.defenses import DEFAULT_FAMILY
from mmac.experiments.spec import VictimSpec
from mmac.guard.record import RECORD
from mmac_ray.execution.jobs import Defend, Job, Regrade, Result, Split, Train
from mmac_ray.execution.pool import BACKGROUND, Pool, Role, WorkerLostError
from mmac_ray.execution.running import Label
from mmac_ray.storage.reuse import OtherStudies
from mmac_ray.storage.store import WEIGHTS, Entry, Store
from mmac_ray.study.context import RESULT_REVISION, StudyContext
from mmac_ray.study.defense_specs import DefenseSpec

MAX_SHARED = 256  # pieces of shared work kept for a victim; a search over seeds would otherwise add for ever


class Watcher(Protocol):
    """Who is told what the workers do."""

    def say(self, text: str) -> None: ...
    def did(self, job: str) -> None: ...
    def failed(self, name: str, meta: dict[str, Any]) -> None: ...
    def training(self, name: str, epochs: int | None) -> None: ...


@dataclass(eq=False)
class VictimRef:
    """A victim, as the driver knows it. Its weights stay in the store."""

    spec: VictimSpec
    id: str
    attack: str  # its label in tables
    trained: Result
    undefended: Result  # on the search split; or the reason that there are no figures
    attack_failed: bool = False
    weights: str = ""  # their hash; results hang on it, since a victim that is trained again may differ
    refs: dict[str, ray.ObjectRef] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """What to call it in a run's name."""
        return f"{self.attack} · seed {self.spec.seed}"

    @property
    def counts(self) -> bool:
        """Whether the objective includes it."""
        return not (self.undefended.error or self.attack_failed)


class Dispatcher:
    """Runs each job at most once, however many parts of the study ask for it."""

    @renamed_arguments(materials="context")
    def __init__(
        self, context: StudyContext, store: Store, pool: Pool, progress: Watcher, others: OtherStudies | None = None
    ) -> None:
        self.others = others
        self.context, self.store, self.pool, self.progress = context, store, pool, progress
        self.cache = Store(cache_folder(), store.on_damage)
        self._victims: dict[str, asyncio.Task[VictimRef]] = {}
        self._running: dict[str, asyncio.Task[Result]] = {}
        self._splits = content_id(context.study.splits, context.cut.report.tolist())

    async def victim(self, spec: VictimSpec) -> VictimRef:
        """A trained victim, or one whose `trained.error` says why there is none."""
        key = self.context.victim_id(spec)
        if key not in self._victims:
            self._victims[key] = asyncio.create_task(self._victim(spec, key, priority=len(self._victims)))
        return await self._victims[key]

    @renamed_arguments(contender="spec")
    def defend(self, spec: DefenseSpec, params: dict[str, Any], split: Split) -> Defend:
        """The job that runs a defense with a trial's values, on no more clean images than the study set aside."""
        options, source = spec.configured(params), self.context.source(f"defense {spec.name}")
        for model in spec.defense(params).pretrained_models:
            source += self.context.source(f"model {model.name}")
        if (reserve := self.context.study.history.clean_reserve) and (options.get("clean_per_class") or 0) > reserve:
            options["clean_per_class"] = reserve
        # The store has always named the default family's results by their options alone.
        identity = options if spec.family == DEFAULT_FAMILY else (spec.name, options, *source)
        return Defend(spec.graded, options, split, identity)

    async def _victim(self, spec: VictimSpec, key: str, priority: float) -> VictimRef:
        victim = VictimRef(spec, key, self.context.study.attack_label(spec), Result(key, {}), Result(key, {}))
        entry = self.store.get("victims", key)
        if entry is None:
            entry = self.cache.get("victims", key) or await self._train(victim, priority)
            if entry.meta.get("lasting", True):
                await self.store.put_async("victims", key, entry)
                self.store.remove("checkpoints", key)
        victim.trained = Result(key, entry.meta)
        victim.weights = hashlib.sha256(entry.blobs.get(WEIGHTS, b"")).hexdigest()
        return victim

    async def _train(self, victim: VictimRef, priority: float) -> Entry:
        parent = None
        if victim.spec.parent:
            source = await self.victim(victim.spec.parent)
            if source.trained.error:
                return _failure(f"the victim that it starts from failed: {source.trained.error}")
            parent = self.store.require("victims", source.id)

        async def job(actor: Any) -> Entry:
            self.progress.training(victim.name, 0)
            async for ref in actor.train.remote(Train(victim.spec, parent, self.store.get("checkpoints", victim.id))):
                entry: Entry = await ref
                if entry.meta.get("partial"):
                    await self._checkpoint(victim.id, entry)
                    self.progress.training(victim.name, len(entry.meta["epochs"]))
            return entry

        entry = await self._attempt(
            self.pool.run(Role.TRAINER, victim.id, priority, job, Label("training", victim.name))
        )
        self.progress.training(victim.name, None)
        if "error" in entry.meta:
            self.progress.failed(f"training on {victim.name}", entry.meta)
        else:
            self.progress.did("trained")
            self.progress.say(f"trained {victim.name} in {entry.meta['seconds']:.0f} s")
            with suppress(OSError):  # the shared cache only saves other studies time
                await self.cache.put_async("victims", victim.id, entry)
        return entry

    async def run(self, victim: VictimRef, job: Job, priority: float = BACKGROUND) -> Result:
        """A job's result on a victim."""
        key = content_id(RESULT_REVISION, job.kind, victim.weights, victim.id, self._splits, job.identity)

        async def call(actor: Any) -> Entry:
            if "victim" not in victim.refs:
                victim.refs["victim"] = ray.put(self.store.require("victims", victim.id))
            saved = self.store.require("results", job.earlier.key) if isinstance(job, Regrade) else None
            resume = self.store.get("checkpoints", key)
            entry, shared = await actor.run.remote(job, victim.spec, victim.id, victim.refs, saved, resume)
            while entry.meta.get("partial"):
                await self._checkpoint(key, entry)
                entry, shared = await actor.follow.remote()
            if len(victim.refs) < MAX_SHARED:
                victim.refs |= {name: ray.put(array) for name, array in shared.items() if name not in victim.refs}
            return entry

        def serves(entry: Entry | None) -> bool:
            """A cell's result lacks its student, which the final run of the same configuration has to log."""
            wants_student = isinstance(job, Defend) and job.split == "report" and job.keeps_student
            return entry is not None and not (wants_student and entry.meta.get("student_dropped"))

        async def compute() -> Result:
            entry = self.others.result(key) if self.others else None
            if entry and serves(entry):
                self.progress.did("reused")
            else:
                label = Label(job.label, victim.name)
                entry = await self._attempt(self.pool.run(Role.TRIAL, victim.id, priority, call, label))
                entry.meta["code"] = self.others and self.others.code
                self.progress.did("cell" if isinstance(job, Defend) and job.is_cell else job.kind)
                if "error" in entry.meta:
                    self.progress.failed(str(label), entry.meta)
            if entry.meta.get("lasting", True):
                await self.store.put_async("results", key, entry)
                self.store.remove("checkpoints", key)
            del self._running[key]
            return Result(key, entry.meta, RECORD in entry.blobs)

        if key not in self._running:
            if (entry := self.store.get("results", key)) and serves(entry):
                return Result(key, entry.meta, RECORD in entry.blobs)
            self._running[key] = asyncio.create_task(compute())
        return await self._running[key]

    async def _checkpoint(self, key: str, entry: Entry) -> None:
        if entry.blobs:
            await self.store.put_async("checkpoints", key, entry)
        self.pool.note(entry)

    async def _attempt(self, job: Coroutine[Any, Any, Entry]) -> Entry:
        try:
            return await job
        except WorkerLostError as error:
            return _failure(str(error), error.detail)


def _failure(reason: str, detail: str = "") -> Entry:
    now = time.time()
    return Entry(
        {
            "traceback": detail,
            "error": reason,
            "lasting": False,
            "place": {},
            "started": now,
            "ended": now,
            "seconds": 0.0,
        }
    )
