"""The actors that repair, run baselines and evaluate."""

import io
import time
from collections import OrderedDict
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any

import numpy as np
import ray
import torch
from torch import Tensor

from mmac.baselines import BASELINES
from mmac.baselines.base import Case
from mmac.config import RepairConfig
from mmac.evaluation import Exam
from mmac.evidence import evidence
from mmac.graph import pt2
from mmac.graph.network import Network
from mmac.guard import Guard, assemble
from mmac.record import BOUNDS, MODEL, RECORD, Record
from mmac.repair import fit
from mmac.specs import VictimSpec
from mmac.suspect import Suspect
from mmac.victims import Victim, tensors
from mmac_ray.materials import LOADED_VICTIMS, Materials
from mmac_ray.store import EVIDENCE, WEIGHTS, Entry
from mmac_ray.worker import Worker


@dataclass
class Loaded:
    """A victim kept in memory between jobs."""

    victim: Victim
    suspect: Suspect
    exams: dict[str, Exam] = field(default_factory=dict)


class Repairer(Worker):
    """Runs one job after another, and keeps the latest victims loaded."""

    def __init__(self, materials: Materials, cpus: int, gpus: float) -> None:
        super().__init__(materials, cpus, gpus)
        self.loaded: OrderedDict[str, Loaded] = OrderedDict()

    def run(
        self, job: str, spec: VictimSpec, key: str, refs: dict[str, ray.ObjectRef], options: dict[str, Any]
    ) -> tuple[Entry, dict[str, np.ndarray]]:
        """Run the method named `job` on a victim. Returns its result, and shared work that is new.

        `refs` holds the victim and the work shared so far; only what this actor lacks is fetched.
        """
        started = time.time()
        try:
            loaded = self._load(spec, key, refs["victim"])
            shared = loaded.suspect.shared
            for name in refs.keys() - shared.keys() - {"victim"}:
                shared[name] = torch.tensor(ray.get(refs[name]), device=self.device)
            entry: Entry = getattr(self, f"_{job}")(loaded, **options)
            new = {name: shared[name].cpu().numpy() for name in shared.keys() - refs.keys()}
        except Exception as error:
            return self.failure(error, started), {}
        entry.meta |= self.stamp(started)
        return entry, new

    def _load(self, spec: VictimSpec, key: str, ref: ray.ObjectRef) -> Loaded:
        if key not in self.loaded:
            if len(self.loaded) >= LOADED_VICTIMS:
                self.loaded.popitem(last=False)
            entry: Entry = ray.get(ref)
            network = Network(pt2.loads(entry.blobs[MODEL], "the victim"), self.device)
            suspect = Suspect(network, *tensors(self.materials.clean(), self.device), entry.meta["fingerprint"])
            self.loaded[key] = Loaded(self.victim(spec, entry.blobs[WEIGHTS]), suspect)
        self.loaded.move_to_end(key)
        return self.loaded[key]

    def _exam(self, loaded: Loaded, split: str) -> Exam:
        if split not in loaded.exams:
            images = self.materials.data.test.take(getattr(self.materials.cut, split))
            loaded.exams = {split: Exam.of(loaded.victim.attack, *tensors(images, self.device))}
        return loaded.exams[split]

    def _original(self, loaded: Loaded, split: str) -> Tensor:
        suspect = loaded.suspect
        return suspect.once(("exam", split), lambda: suspect.network.logits(self._exam(loaded, split).images))

    def _grade(self, loaded: Loaded, guard: Guard, split: str) -> tuple[dict[str, Any], Tensor]:
        exam = self._exam(loaded, split)
        bounded = guard.network.logits(exam.images, guard.clip)
        verdict = guard.detector(self._original(loaded, split), bounded)
        return {"mmac": exam.grade(bounded.argmax(1))._asdict(), "mmdf": exam.grade(verdict)._asdict()}, verdict.score

    def _undefended(self, loaded: Loaded, split: str) -> Entry:
        metrics = self._exam(loaded, split).grade(self._original(loaded, split).argmax(1))
        return Entry({"metrics": {"none": metrics._asdict()}})

    def _repair(self, loaded: Loaded, config: RepairConfig) -> Entry:
        guard = fit(loaded.suspect, config)
        metrics, _ = self._grade(loaded, guard, "search")
        meta = {"metrics": metrics, "note": " ".join(guard.record.caveats())}
        return Entry(meta, {RECORD: guard.record.model_dump_json().encode(), BOUNDS: guard.bounds_file()})

    def _final(self, loaded: Loaded, repaired: Entry) -> Entry:
        record = Record.model_validate_json(repaired.blobs[RECORD])
        guard = assemble(loaded.suspect.network, record, repaired.blobs[BOUNDS])
        metrics, scores = self._grade(loaded, guard, "report")
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **evidence(guard, self._exam(loaded, "report"), scores))  # type: ignore[arg-type]
        return Entry({"metrics": metrics, "note": repaired.meta["note"]}, {EVIDENCE: buffer.getvalue()})

    def _baseline(self, loaded: Loaded, name: str) -> Entry:
        baseline = resolve_name(BASELINES[name])(**self.materials.baselines[name])
        attack, network = loaded.victim.attack, loaded.suspect.network
        suspect = Suspect(network, *tensors(self.materials.clean(baseline.clean_per_class), self.device), "")
        has_target = attack.spec.trigger != "none" and attack.spec.mapping != "all2all"
        target = attack.target if baseline.wants_target and has_target else None
        defended = baseline.defend(Case(suspect, attack.seed, self.materials.data.flip, target))
        exam = self._exam(loaded, "report")
        logits = defended.logits(exam.images)
        if not logits.isfinite().all():
            raise FloatingPointError(f"{name} diverged (NaN); lower baselines.{name}.lr")
        return Entry({"metrics": {name: exam.grade(logits.argmax(1))._asdict()}, "note": defended.note})
