"""What each MLflow run of a study holds."""

import json
import re
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

from mmac.core.aliases import renamed_arguments
from mmac.core.schema import content_id, flatten
from mmac.defenses import DEFENSES
from mmac.defenses.base import InputDetector
from mmac.guard.record import BOUNDS, MODEL, RECORD, Record
from mmac_ray.execution.dispatcher import VictimRef
from mmac_ray.execution.jobs import Result
from mmac_ray.storage.store import WEIGHTS, Store
from mmac_ray.study.context import StudyContext
from mmac_ray.tracking.bounds_picture import bounds_files
from mmac_ray.tracking.description import describe
from mmac_ray.tracking.model import ModelEntry
from mmac_ray.tracking.provenance import dataset_input
from mmac_ray.tracking.serving import REPAIRED
from mmac_ray.tracking.tracker import PARENT, Run, Tracker
from mmac_ray.tuning.outcome import Final, Outcome, Probe, Tuning, run_key
from mmac_ray.tuning.trials import Trial


def slug(name: str) -> str:
    """A victim's name in the letters that metric keys and file names allow."""
    return re.sub(r"[^A-Za-z0-9.]+", "_", name.replace("β", "beta")).strip("_.")[-150:]


def _metrics(result: Result, prefix: str = "") -> dict[str, float | None]:
    graded = result.meta.get("metrics", {})
    return {f"{prefix}{defense}_{name}": value for defense in graded for name, value in graded[defense].items()}


def _run(name: str, kind: str, results: Sequence[Result], **content: Any) -> Run:
    """A run with the time, place, notes and failure of the jobs behind it."""
    metas = [result.meta for result in results] or [{"started": time.time(), "ended": time.time(), "place": {}}]
    run = Run(name, min(m["started"] for m in metas), max(m["ended"] for m in metas), **content)
    described = {
        key: ", ".join(sorted({str(m["place"][key]) for m in metas if m["place"]} - {""}))
        for key in ("node", "device", "gpu", "threads")
    }
    described |= {key: " ".join(sorted({m[key] for m in metas if m.get(key)}))[:4000] for key in ("note", "error")}
    run.tags |= {"kind": kind} | {key: text for key, text in described.items() if text}
    if traces := [m["traceback"] for m in metas if m.get("traceback")]:
        run.files["traceback.txt"] = "\n".join(traces).encode()
    run.metrics["seconds"] = sum(m.get("seconds", 0) for m in metas)
    run.status = "FAILED" if described["error"] else "FINISHED"
    return run


class Recorder:
    """Describes finished work to the tracker. A child run is only created once its work has ended."""

    @renamed_arguments(materials="context")
    def __init__(self, tracker: Tracker, context: StudyContext, store: Store) -> None:
        self.tracker, self.context, self.store, self.study = tracker, context, store, context.study
        self.started = time.time()

    def parent(self, status: str, progress: str = "", outcome: Outcome | None = None, **content: Any) -> None:
        """The study's own run. With the `outcome` of a study that has ended, its winners are marked and described."""
        # MLflow's parameters can't change, so what a resume may change goes into tags.
        described = self.study.model_dump(mode="json", exclude_none=True, exclude={"dataset": {"path"}})
        params = flatten({key: described[key] for key in ("name", "dataset", "train", "repair", "splits")})
        run = Run(f"study · {self.study.name}", self.started, time.time(), status, params, **content)
        changing = ("model", "attacks", "seeds", "defenses", "options", "grid", "search", "attacker")
        run.tags |= {key: json.dumps(described[key], ensure_ascii=False)[:4000] for key in changing if key in described}
        run.tags |= {"kind": "study", "trials": self.study.search.trials, "node": socket.gethostname(), "device": "cpu"}
        tunings, tracker = outcome.tunings if outcome else [], self.tracker

        def build() -> Run:
            note = describe(self.study, progress, tunings, tracker.experiment_id, tracker.run_ids)
            run.tags["mlflow.note.content"] = note
            if outcome:
                won = [tuning.key(tuning.winner) for tuning in tunings if tuning.winner]
                won += [final.key for final in outcome.finals if final.is_winner]
                run.winners = [tracker.run_ids[key] for key in won if key in tracker.run_ids]
            return run

        self._submit(PARENT, None, build)

    def victim(self, victim: VictimRef) -> None:
        """A victim's specification, training curve and model."""

        def build() -> Run:
            spec, meta = victim.spec.but(train=victim.spec.training), victim.trained.meta
            run = _run(f"victim · {_title(victim)}", "victim", [victim.trained])
            run.params = flatten(spec.model_dump(mode="json", exclude_none=True))
            run.tags |= {"victim": victim.id, "attack_failed": victim.attack_failed}
            run.metrics |= _metrics(victim.undefended, "search/")
            if not victim.trained.error:
                blobs = self.store.require("victims", victim.id).blobs
                run.tags |= {key: meta[key] for key in ("target", "poison_rate") if spec.attack.trigger != "none"}
                run.curves = {"train_loss": [epoch["loss"] for epoch in meta["epochs"]]}
                run.files, run.model = {WEIGHTS: blobs[WEIGHTS]}, ({MODEL: blobs[MODEL]}, self.context.data.shape)
                run.logged_models = [ModelEntry("victim", *run.model, _model_params(victim), list(run.metrics))]
            return run

        self._submit(run_key("victim", victim.id), _revision([victim.trained, victim.undefended]), build)

    def trial(self, tuning: Tuning, trial: Trial, results: Sequence[tuple[VictimRef, Result]], first: bool) -> None:
        """A configuration with its figures on the search split. A detailed one has each victim's, and its guards."""
        results = sorted(results, key=lambda pair: pair[0].id)

        def build() -> Run:
            over = bool(trial.excess(self.study.search))
            marks = {"default": first, "stopped early": trial.status == "stopped", "over the ACC limit": over}
            name = " · ".join([tuning.name(trial), *(mark for mark, applies in marks.items() if applies)])
            run = _run(name, "trial", [result for _, result in results])
            run.params = tuning.spec.configured(trial.params)
            run.tags |= {"search": tuning.spec.name, "trial": trial.number, "round": trial.round}
            run.tags |= {"generation": tuning.generation, "outcome": trial.status, "over_limit": str(over).lower()}
            run.tags["searched"] = ", ".join(trial.params)
            # The UI draws a run that lacks a metric as the best, and opens a comparison on the first metric.
            ranked = self.study.search.floor if over or trial.objective is None else trial.objective
            run.metrics = {"objective": ranked} | run.metrics
            for victim, result in results if trial.detailed else ():
                run.metrics |= _metrics(result, f"{slug(victim.name)}/")
                self._add_guard(run, result, f"{slug(victim.name)}/")
            if trial.status == "complete":
                run.metrics |= {"unconstrained_objective": trial.objective, "acc_drop": trial.acc_drop}
                figures = [_metrics(result) for _, result in results]
                for key in figures[0] if figures else ():
                    values = [value for each in figures if (value := each.get(key)) is not None]
                    run.metrics[key] = fmean(values) if values else None
            return run

        self._submit(tuning.key(trial), _revision([result for _, result in results]), build)

    def probe(self, probe: Probe) -> None:
        """An attacker's β against a defender's winner."""
        if (repaired := probe.repaired) is None:
            return

        def build() -> Run:
            run = _run(f"attacker · {probe.victim.name} · against trial {probe.trial.number}", "probe", [repaired])
            run.params = {"beta": probe.victim.spec.attack.adaptive_beta}
            run.metrics |= _metrics(repaired, "search/")
            self._add_guard(run, repaired)
            return run

        self._submit(probe.key, _revision([repaired]), build)

    def final(self, final: Final) -> None:
        """Figures on the report split; for a winner that is a guard, the guarded model too."""
        victim, spec, trial = final.victim, final.spec, final.trial
        kind = "undefended" if spec is None else "guard" if final.fitted or final.result.has_guard else "baseline"

        def build() -> Run:
            name = f"{final.title if spec else kind} · {_title(victim)}"
            run = _run(name, "cell" if final.cell else kind, [each for each in (final.fitted, final.result) if each])
            run.params = final.options | (final.cell.values if final.cell else {})
            run.tags |= {"victim": victim.id, "attack_failed": victim.attack_failed}
            run.metrics |= _metrics(final.result, "report/")
            if spec and trial:
                run.name += f" · trial {trial.number}"
                run.tags |= {"search": spec.name, "trial": trial.number}
            record = self._add_guard(run, final.fitted or final.result)
            if final.cell:
                run.tags["cell"] = final.cell.id
            elif spec and record and not final.result.error and (final.is_winner or not trial):
                model = self.store.require("victims", victim.id).blobs[MODEL]
                record = record.but(class_names=self.context.data.class_names)
                files = record.files(run.files[BOUNDS], model)
                for name in spec.shown:
                    own = files | ({} if issubclass(DEFENSES.find(name), InputDetector) else {REPAIRED: b""})
                    figures = [f"report/{name}_{figure}" for figure in final.result.meta["metrics"][name]]
                    run.logged_models.append(ModelEntry(name, own, record.shape, _model_params(victim), figures))
                    if name == spec.name or run.model is None:
                        run.model = (own, record.shape)
            return run

        self._submit(final.key, _revision([final.result], *([final.is_winner] if trial else [])), build)

    def _submit(self, key: str, revision: str | None, build: Callable[[], Run]) -> None:
        spec, context = self.study.dataset, "training" if key.startswith("victim/") else "evaluation"
        dataset = dataset_input(spec.name, self.context.data.digest, spec.path, context)
        self.tracker.submit(key, revision, lambda: replace(build(), dataset=dataset))

    def _add_guard(self, run: Run, result: Result, prefix: str = "") -> Record | None:
        if not result.has_guard:
            return None
        blobs = self.store.require("results", result.key).blobs
        record = Record.stored(blobs[RECORD])
        curves = record.history | {"accuracy": [100 * share for share in record.history.get("accuracy", ())]}
        run.curves |= {prefix + name: curve for name, curve in curves.items()}
        files = blobs | bounds_files(record, blobs[BOUNDS])
        run.files |= {prefix + name: content for name, content in files.items()}
        return record


def _model_params(victim: VictimRef) -> dict[str, str]:
    return {"attack": victim.attack, "seed": str(victim.spec.seed), "victim": victim.id}


def _title(victim: VictimRef) -> str:
    return victim.name + " · attack failed" * victim.attack_failed


def _revision(results: Sequence[Result], *more: object) -> str:
    return content_id([(result.key, result.meta["ended"]) for result in results], *more)
