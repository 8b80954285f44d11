"""What each MLflow run of a study holds."""

import re
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import pandas as pd
import safetensors.numpy

from mmac.record import BOUNDS, MODEL, RECORD, Record
from mmac.schema import content_id, flatten
from mmac_ray.jobs import Result, Target
from mmac_ray.materials import Materials
from mmac_ray.provenance import dataset_input
from mmac_ray.store import WEIGHTS, Store
from mmac_ray.tracking import PARENT, Run, Tracker
from mmac_ray.trials import Trial


def run_key(kind: str, victim: str | None = None, trial: int | None = None) -> str:
    """The name by which a run is found again."""
    return "/".join(str(part) for part in (kind, victim, trial) if part is not None)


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
    run.metrics["seconds"] = sum(m.get("seconds", 0) for m in metas)
    run.status = "FAILED" if described["error"] else "FINISHED"
    return run


class Recorder:
    """Describes finished work to the tracker. A child run is only created once its work has ended."""

    def __init__(self, tracker: Tracker, materials: Materials, store: Store) -> None:
        self.tracker, self.materials, self.store, self.study = tracker, materials, store, materials.study
        self.started = time.time()

    def parent(self, status: str, **content: Any) -> None:
        """The study's own run."""
        # MLflow's parameters can't change, so what a resume may change is left out.
        fixed = {"dataset": {"path"}, "search": {"trials", "parallel"}, "resources": True, "attacks": True}
        params = flatten(self.study.model_dump(mode="json", exclude=fixed, exclude_none=True))  # type: ignore[arg-type]
        run = Run(f"study · {self.study.name}", self.started, time.time(), status, params, **content)
        run.tags |= {"kind": "study", "trials": self.study.search.trials, "node": socket.gethostname(), "device": "cpu"}
        self._submit(PARENT, None, lambda: run)

    def victim(self, target: Target, undefended: Result, attack_failed: bool) -> None:
        """A victim's specification, training curve and model."""

        def build() -> Run:
            spec, meta = target.spec.but(train=target.spec.training), target.trained.meta
            run = _run(f"victim · {_title(target, attack_failed)}", "victim", [target.trained])
            run.params = flatten(spec.model_dump(mode="json", exclude_none=True))
            run.tags |= {"victim": target.id, "attack_failed": attack_failed}
            run.metrics |= _metrics(undefended, "search/")
            if not target.trained.error:
                blobs = self.store.require("victims", target.id).blobs
                run.tags |= {key: meta[key] for key in ("target", "poison_rate") if spec.attack.trigger != "none"}
                run.curves = {"train_loss": [epoch["loss"] for epoch in meta["epochs"]]}
                run.files, run.model = ({WEIGHTS: blobs[WEIGHTS]}, ({MODEL: blobs[MODEL]}, self.materials.data.shape))
            return run

        self._submit(run_key("victim", target.id), _revision([target.trained, undefended]), build)

    def trial(self, trial: Trial, results: Sequence[tuple[Target, Result]], is_default: bool) -> None:
        """A configuration, with each victim's figures on the search split, curves and bounds."""
        results = sorted(results, key=lambda pair: pair[0].id)

        def build() -> Run:
            name = f"trial {trial.number}{' · default' * is_default}{' · stopped early' * (trial.status == 'stopped')}"
            run = _run(name, "trial", [result for _, result in results], params=self._config(trial))
            run.tags |= {"trial": trial.number, "round": trial.round, "outcome": trial.status}
            for target, result in results:
                run.metrics |= _metrics(result, f"{slug(target.name)}/")
                self._add_repair(run, result, f"{slug(target.name)}/")
            if trial.status == "complete":
                run.metrics |= {"objective": trial.objective, "acc_drop": trial.acc_drop}
                for key in _metrics(results[0][1]) if results else ():
                    values = [value for _, result in results if (value := _metrics(result)[key]) is not None]
                    run.metrics[key] = fmean(values) if values else None
            return run

        self._submit(run_key("trial", trial=trial.number), _revision([r for _, r in results]), build)

    def probe(self, target: Target, trial: Trial, repaired: Result) -> None:
        """An attacker's β against a defender's winner."""

        def build() -> Run:
            run = _run(f"attacker · {target.name} · against trial {trial.number}", "probe", [repaired])
            run.params = {"beta": target.spec.attack.adaptive_beta}
            run.metrics |= _metrics(repaired, "search/")
            self._add_repair(run, repaired)
            return run

        self._submit(run_key("probe", target.id, trial.number), _revision([repaired]), build)

    def guard(
        self, target: Target, trial: Trial, repaired: Result, final: Result, attack_failed: bool, is_winner: bool
    ) -> None:
        """A trial's figures on the report split; for the winner, the guarded model too."""

        def build() -> Run:
            name = f"guard · {_title(target, attack_failed)} · trial {trial.number}"
            run = _run(name, "guard", [repaired, final], params=self._config(trial))
            run.tags |= {"victim": target.id, "trial": trial.number, "attack_failed": attack_failed}
            run.metrics |= _metrics(final, "report/")
            record = self._add_repair(run, repaired)
            if record and is_winner:
                model = self.store.require("victims", target.id).blobs[MODEL]
                record = record.but(class_names=self.materials.data.class_names)
                run.model = (record.files(run.files[BOUNDS], model), record.shape)
            return run

        self._submit(run_key("guard", target.id, trial.number), _revision([final], is_winner), build)

    def defense(self, target: Target, name: str, result: Result, attack_failed: bool) -> None:
        """A baseline's figures on the report split, or the undefended victim's."""
        kind = "undefended" if name == "none" else "baseline"
        run = _run(f"{kind if name == 'none' else name} · {_title(target, attack_failed)}", kind, [result])
        run.params = self.materials.baselines.get(name, {})
        run.tags |= {"victim": target.id, "attack_failed": attack_failed}
        run.metrics |= _metrics(result, "report/")
        self._submit(run_key(name, target.id), _revision([result]), lambda: run)

    def _submit(self, key: str, revision: str | None, build: Callable[[], Run]) -> None:
        spec, context = self.study.dataset, "training" if key.startswith("victim/") else "evaluation"
        dataset = dataset_input(spec.name, self.materials.data.digest, spec.path, context)
        self.tracker.submit(key, revision, lambda: replace(build(), dataset=dataset))

    def _config(self, trial: Trial) -> dict[str, Any]:
        return self.study.repair.but(**trial.params).model_dump()

    def _add_repair(self, run: Run, repaired: Result, prefix: str = "") -> Record | None:
        if repaired.error:
            return None
        blobs = self.store.require("results", repaired.key).blobs
        record = Record.model_validate_json(blobs[RECORD])
        run.curves |= {prefix + name: curve for name, curve in record.history.items()}
        files = {**blobs, "bounds.csv": _bounds_table(record, blobs[BOUNDS])}
        run.files |= {prefix + name: content for name, content in files.items()}
        return record


def _bounds_table(record: Record, content: bytes) -> bytes:
    """The bounds in a form that the MLflow UI can show."""
    arrays = safetensors.numpy.load(content)
    sites = {
        site: pd.DataFrame({side: arrays.get(f"{side}/{site}") for side in ("lower", "upper")}) for site in record.sites
    }
    return pd.concat(sites, names=["site", "channel"]).dropna(axis=1, how="all").to_csv().encode()


def _title(target: Target, attack_failed: bool) -> str:
    return target.name + " · attack failed" * attack_failed


def _revision(results: Sequence[Result], *more: object) -> str:
    return content_id([(result.key, result.meta["ended"]) for result in results], *more)
