"""The actors that run defenses and grade them."""

import io
import time
from collections import OrderedDict
from queue import SimpleQueue
from typing import Any

import numpy as np
import ray
import torch

from mmac.core.aliases import renamed_arguments
from mmac.core.checkpoints import Checkpoints
from mmac.defenses import DEFENSES
from mmac.experiments.evaluator import Evaluator
from mmac.experiments.spec import VictimSpec
from mmac.graph import pt2
from mmac.graph.network import Network
from mmac.guard.guard import Guard
from mmac.guard.loading import assemble
from mmac.guard.record import BOUNDS, MODEL, RECORD, Record
from mmac_ray.execution.jobs import Defend, Examine, Job, Regrade
from mmac_ray.execution.worker import CHECKPOINT, Worker
from mmac_ray.storage.store import EVIDENCE, WEIGHTS, Entry
from mmac_ray.study.context import LOADED_VICTIMS, StudyContext


class Defender(Worker):
    """Runs one job after another, and keeps the latest victims loaded."""

    @renamed_arguments(materials="context")
    def __init__(self, context: StudyContext, cpus: int, gpus: float) -> None:
        super().__init__(context, cpus, gpus)
        self.loaded: OrderedDict[str, Evaluator] = OrderedDict()
        self.outbox: SimpleQueue[Entry | None] = SimpleQueue()  # checkpoints, for the actor to pass on

    def run(
        self,
        job: Job,
        spec: VictimSpec,
        key: str,
        refs: dict[str, ray.ObjectRef],
        saved: Entry | None,
        resume: Entry | None = None,
    ) -> tuple[Entry, dict[str, np.ndarray]]:
        """Run a job on a victim. Returns its result, and shared work that is new.

        `refs` holds the victim and the work shared so far; only what this actor lacks is fetched. `resume` is
        the job's last checkpoint.
        """
        started, spent = time.time(), resume.meta["seconds"] if resume else 0

        def stamp() -> dict[str, Any]:
            return self.stamp(started) | {"seconds": spent + time.time() - started}

        def send(checkpoint: bytes) -> None:
            self.outbox.put(Entry(stamp() | {"partial": True}, {CHECKPOINT: checkpoint}))

        try:
            examiner = self._load(spec, key, refs["victim"])
            shared = examiner.suspect.shared
            for name in refs.keys() - shared.keys() - {"victim"}:
                shared[name] = torch.tensor(ray.get(refs[name]), device=self.device)
            with examiner.suspect.checkpointed(Checkpoints(resume.blobs[CHECKPOINT] if resume else None, send)):
                entry = run_job(examiner, job, saved)
            new = {name: shared[name].cpu().numpy() for name in shared.keys() - refs.keys()}
        except Exception as error:
            return self.failure(error, started), {}
        entry.meta |= stamp()
        return entry, new

    def examiner(self, spec: VictimSpec, victim: Entry) -> Evaluator:
        """Load a stored victim, with the study's splits."""
        return Evaluator(
            self.victim(spec, victim.blobs[WEIGHTS]),
            Network(pt2.loads(victim.blobs[MODEL], "the victim"), self.device),
            self.context.cut,
            self.context.study.splits.clean_per_class,
            victim.meta["fingerprint"],
            self.context.pretrained,
        )

    def _load(self, spec: VictimSpec, key: str, ref: ray.ObjectRef) -> Evaluator:
        if key not in self.loaded:
            if len(self.loaded) >= LOADED_VICTIMS:
                self.loaded.popitem(last=False)
            self.loaded[key] = self.examiner(spec, ray.get(ref))
        self.loaded.move_to_end(key)
        return self.loaded[key]


def run_job(examiner: Evaluator, job: Job, saved: Entry | None = None) -> Entry:
    """Do a job on a loaded victim. `saved` is the result that a `Regrade` starts from."""
    match job:
        case Examine(split):
            return Entry({"metrics": {"none": examiner.undefended(split)}})
        case Defend():
            return _defend(examiner, job)
        case Regrade(defend):
            assert saved is not None
            guard = assemble(examiner.network, Record.stored(saved.blobs[RECORD]), saved.blobs[BOUNDS])
            return _defend(examiner, defend, guard)


def _defend(examiner: Evaluator, job: Defend, saved: Guard | None = None) -> Entry:
    graded = examiner.grade({name: DEFENSES.find(name).stored(job.options) for name in job.names}, job.split, saved)
    entry = Entry({"metrics": graded.metrics, "note": graded.note, "signals": graded.signals})
    if graded.scores is not None and len(graded.scores) > (clean := examiner.exam(job.split).clean):
        medians = (float(part.median()) for part in (graded.scores[:clean], graded.scores[clean:]))
        entry.meta["scores"] = dict(zip(("clean_score", "triggered_score"), medians, strict=True))
    if graded.guard and not saved and (job.keeps_student or graded.guard.scorer is None):
        entry.blobs |= {RECORD: graded.guard.record.model_dump_json().encode(), BOUNDS: graded.guard.bounds_file()}
    elif graded.guard and not saved:
        entry.meta["student_dropped"] = True
    if job.split == "report" and (arrays := examiner.evidence(graded, job.split)):
        np.savez_compressed(buffer := io.BytesIO(), **arrays)  # type: ignore[arg-type]
        entry.blobs[EVIDENCE] = buffer.getvalue()
    return entry
