"""python -m benchmarks.paper: run sweeps/paper.py without Ray, a few minutes at a time.

Each run does what the result files still lack, and writes a file of its own after every defense. Victims and
checkpoints are kept in mmac's cache, so the next run goes on where this one stopped.
"""

import itertools
import os
import shlex
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import torch
import typer

from benchmarks import keep
from mmac.cli.errors import friendly
from mmac.core.checkpoints import Checkpoints, State, dumps
from mmac.core.errors import MMACError, suggestion
from mmac.core.files import cache_folder
from mmac.core.hardware import pick_device
from mmac.core.schema import content_id
from mmac.defenses import DEFENSES
from mmac.experiments.evaluator import Evaluator
from mmac.experiments.spec import VictimSpec
from mmac_ray.cli.options import Data, Settings, given_keys
from mmac_ray.execution.jobs import Train
from mmac_ray.execution.trainer import Trainer
from mmac_ray.execution.worker import CHECKPOINT
from mmac_ray.storage.store import WEIGHTS, Entry, Store
from mmac_ray.study.context import StudyContext, gather
from mmac_ray.study.defense_specs import DefenseSpec, title
from mmac_ray.study.files import resolve
from mmac_ray.tracking.provenance import origin
from sweeps.paper import STUDIES

UNFINISHED = 3  # the exit code when the time was up first


class OutOfTimeError(Exception):
    """The piece's time is up, and its work so far is saved."""


def _check(deadline: float) -> None:
    if time.time() >= deadline:
        raise OutOfTimeError


class _CheckpointsUntil(Checkpoints):
    """Ends a repair, with a checkpoint, at its first step after the deadline."""

    def __init__(self, saved: bytes | None, send: Callable[[bytes], None], deadline: float) -> None:
        super().__init__(saved, send, shortest=60)
        self.send, self.deadline = send, deadline

    def offer(self, name: str, state: Callable[[], State]) -> None:
        super().offer(name, state)
        if time.time() >= self.deadline:
            self.send(dumps(self.state()))
            raise OutOfTimeError


def trained(trainer: Trainer, spec: VictimSpec, deadline: float) -> Entry:
    """A victim from the cache that studies share, or else trained into it."""
    cache, key = Store(cache_folder()), trainer.context.victim_id(spec)
    if entry := cache.get("victims", key):
        return entry
    parent = trained(trainer, spec.parent, deadline) if spec.parent else None
    _check(deadline)
    for entry in trainer.train(Train(spec, parent, cache.get("checkpoints", key)), deadline):
        if "error" in entry.meta:
            raise MMACError(f"The training of {spec.attack.label} failed: {entry.meta['error']}")
        if entry.meta.get("partial") and entry.blobs:
            cache.put("checkpoints", key, entry)
            _check(deadline)
    assert entry is not None
    cache.put("victims", key, entry)
    cache.remove("checkpoints", key)
    return entry


class Piece:
    """One run's work on one study, and its result file."""

    def __init__(self, context: StudyContext, folder: Path, deadline: float, command: str) -> None:
        self.context, self.study, self.folder, self.deadline = context, context.study, folder, deadline
        self.trainer = Trainer(context, torch.get_num_threads(), pick_device().type == "cuda")
        self.earlier = [keep.read(path) for path in folder.glob(f"{self.study.name}*.json")]
        self.rows: list[dict[str, Any]] = []
        self.path: Path | None = None
        titles = {name: title(name) for defense_spec in context.specs for name in defense_spec.graded}
        self.about: dict[str, Any] = origin() | {
            "command": command,
            "device": self.trainer.place["device"],
            "images": context.counts,
            "titles": {"none": "Undefended"} | titles,
            "weights": {},  # each victim's fingerprint
        }

    def run(self, spec: VictimSpec, defenses: Sequence[str]) -> None:
        """Grade these defenses, or all, on one victim. Figures on other weights of it are measured again."""
        key = self.context.victim_id(spec)
        wanted = [each for each in self.context.specs if not defenses or set(each.shown) & set(defenses)]
        if not self._missing(key, wanted, self.earlier):
            return
        entry = trained(self.trainer, spec, self.deadline)
        weights = self.about["weights"][key] = entry.meta["fingerprint"]
        victim = self.trainer.victim(spec, entry.blobs[WEIGHTS])
        context, per_class = self.context, self.study.splits.clean_per_class
        examiner = Evaluator(victim, victim.network(), context.cut, per_class, weights, context.pretrained)
        # The report split has the last word here, since nothing is chosen by it.
        before = examiner.undefended("report")
        failed = before["asr"] is not None and before["asr"] < self.study.search.asr_floor(spec.attack)
        row = {"victim": key, "attack": self.study.attack_label(spec), "trigger": spec.attack.trigger}
        row |= {"seed": spec.seed, "attack_failed": failed, "given_target": False}  # type: ignore[dict-item]
        self._add(row, {"none": before}, entry.meta["seconds"])
        same = [each for each in self.earlier if each.about.get("weights", {}).get(key) == weights]
        for defense_spec in self._missing(key, wanted, same):
            _check(self.deadline)
            self._grade(examiner, defense_spec, row)
            self._write(spec)

    def _missing(self, key: str, wanted: list[DefenseSpec], files: list[keep.Kept]) -> list[DefenseSpec]:
        done = {name for each in files for name in each.rows.defense[each.rows.victim == key]}
        return [defense_spec for defense_spec in wanted if not set(defense_spec.shown) <= done]

    def _grade(self, examiner: Evaluator, defense_spec: DefenseSpec, row: dict[str, Any]) -> None:
        cache, options = Store(cache_folder()), defense_spec.configured({})
        key = content_id(examiner.suspect.fingerprint, self.study.splits, defense_spec.name, options)
        resume = cache.get("checkpoints", key)
        started = time.time() - (resume.meta["seconds"] if resume else 0)

        def send(checkpoint: bytes) -> None:
            cache.put("checkpoints", key, Entry({"seconds": time.time() - started}, {CHECKPOINT: checkpoint}))

        defenses = {name: DEFENSES.find(name).stored(options) for name in defense_spec.shown}
        checkpoints = _CheckpointsUntil(resume.blobs[CHECKPOINT] if resume else None, send, self.deadline)
        with examiner.suspect.checkpointed(checkpoints):
            graded = examiner.grade(defenses, "report")
        told = defense_spec.defense({}).wants_target and examiner.victim.spec.attack.has_target
        self._add(row | {"note": graded.note or None, "given_target": told}, graded.metrics, time.time() - started)
        cache.remove("checkpoints", key)

    def _add(self, row: dict[str, Any], metrics: dict[str, dict[str, Any]], seconds: float) -> None:
        for name, figures in metrics.items():
            self.rows.append(row | figures | {"defense": name, "seconds": seconds})
            shown = "  ".join(f"{key.upper()} {figures[key]:.1f}" for key in ("acc", "asr") if figures[key] is not None)
            print(
                f"{self.study.name}, {row['attack']}, seed {row['seed']}, {name}: {shown}  ({seconds:.0f} s)",
                flush=True,
            )

    def _write(self, spec: VictimSpec) -> None:
        """The file is named after the piece's first victim, so that pieces on other victims can run beside it."""
        stem = f"{self.study.name}-{spec.attack.trigger}-{spec.seed}"
        names = (self.folder / f"{stem}{f'-{count}' * (count > 1)}.json" for count in itertools.count(1))
        self.path = self.path or next(path for path in names if not path.exists())
        keep.write(self.path, self.study, self.about, pd.DataFrame(self.rows))


def main(
    data: Data = None,
    minutes: Annotated[float, typer.Option(min=0, help="Then it stops, after the step or baseline in hand.")] = 8,
    attack: Annotated[list[str] | None, typer.Option(help="Only this trigger; repeatable.")] = None,
    seed: Annotated[list[int] | None, typer.Option(help="Only this seed; repeatable.")] = None,
    defense: Annotated[list[str] | None, typer.Option(help="Only this defense; repeatable.")] = None,
    only: Annotated[str, typer.Option(metavar="WORD", help="Only the study whose name contains this.")] = "",
    scale: Annotated[str, typer.Option(help="paper, or demo for the digits.")] = "paper",
    settings: Settings = None,
    out: Annotated[Path, typer.Option(help="The folder of result files.")] = keep.RESULTS,
) -> None:
    """Measure more of the paper's Table 1. It exits with 3 if some of what was asked for is left."""
    deadline = time.time() + 60 * minutes
    with friendly():
        _check_choice("scale", [scale], list(STUDIES))
        _check_choice("only", [only] * bool(only), [study.name.partition("-")[2] for study in STUDIES[scale]])
        studies = [resolve(given_keys(each), settings or [], data) for each in STUDIES[scale] if only in each.name]
        _check_choice("attack", attack, [each.trigger for each in studies[0].attacks])
        _check_choice("seed", seed, studies[0].seeds)
        _check_choice("defense", defense, [name for study in studies for name in study.defenses])
        out.mkdir(parents=True, exist_ok=True)
        if not os.access(out, os.W_OK):
            raise MMACError(f"{out} can't be written to. Choose another --out.")
        changes = [f"--scale={scale}"] * (scale != "paper") + [f"--set={setting}" for setting in settings or ()]
        command = shlex.join(["python", "-m", "benchmarks.paper", *changes])  # all that the figures depend on
        pieces = [Piece(gather(study), out, deadline, command) for study in studies]
        try:
            for spec, piece in itertools.product(studies[0].victims(), pieces):
                if spec.attack.trigger in (attack or [spec.attack.trigger]) and spec.seed in (seed or [spec.seed]):
                    piece.run(spec, defense or ())
        except OutOfTimeError:
            print("The time is up. Run the same command to go on.")
            raise typer.Exit(UNFINISHED) from None
        print(f"All that was asked for is in {out}. `make tables` sets it beside the paper's figures.")


def _check_choice(option: str, given: Sequence[object] | None, valid: Sequence[object]) -> None:
    for value in set(given or ()) - set(valid):
        raise MMACError(f"--{option} {value} is not in this table. {suggestion(str(value), map(str, valid))}")


if __name__ == "__main__":
    typer.run(main)
