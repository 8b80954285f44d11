"""The guarded model: its verdicts, MMAC's bounded network, and the repair as one module."""

import copy
import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from mmac.core.checkpoints import dumps, under, within
from mmac.core.errors import MMACError
from mmac.core.files import write_together
from mmac.core.hardware import CPU, exact, pick_device, without_autocast
from mmac.core.inputs import as_images
from mmac.core.pixels import as_bytes, as_float
from mmac.graph import pt2
from mmac.graph.network import Network
from mmac.guard.config import DecisionConfig
from mmac.guard.decision.budget_rule import BudgetRule
from mmac.guard.decision.calibration import Calibration, GuardVerdict, Verdict, fail_closed
from mmac.guard.decision.deployed import CheckedClassifier, CheckedGuard, MMDFModel
from mmac.guard.decision.mmdf import Detector
from mmac.guard.decision.monitor import Monitor
from mmac.guard.decision.rule import Rule
from mmac.guard.decision.scorer import Scored, Scorer
from mmac.guard.decision.watch_rule import WatchRule, with_constants
from mmac.guard.exporting import check_export, write_export
from mmac.guard.probes.transformations import Transformations
from mmac.guard.probes.trigger_inversion import Triggers
from mmac.guard.record import BOUNDS, MODEL, RECORD, Record, Summary
from mmac.guard.student.model import InputFilter, RepairedModel
from mmac.method.bounds import Bounds, Clip


class Guard:
    """A model with learned bounds and a calibrated detector. Made by `mmac.repair` or `mmac.load`.

    It predicts in float32 whatever the caller's autocast, on any number of images, and answers on the device that they
    came from. It can be pickled.

    Attributes:
        bounds: Each site's, by name, in the order of execution.
        detector: The threshold for a flag, with the calibration scores.
        scorer: The student and the signals. None for MMDF.
        rule: What turns the signals into a verdict. None for MMDF.
        triggers: Those that the search found, by kind. `summary.triggers` has their classes.
        learned_from: Hashes of the clean images that it learned from, and that may therefore not calibrate it.
    """

    def __init__(
        self,
        network: Network,
        bounds: Sequence[Bounds],
        detector: Detector | Rule,
        record: Record,
        scorer: Scorer | None = None,
        triggers: Mapping[str, Triggers | Transformations] | None = None,
        learned_from: Tensor | None = None,
    ) -> None:
        self.network, self.record, self.scorer = network, record, scorer
        self.rule = detector if isinstance(detector, Rule) else None
        self.detector: Calibration = detector.flags if isinstance(detector, Rule) else detector
        self.bounds: dict[str, Bounds] = dict(zip(record.sites, bounds, strict=True))
        self.triggers = dict(triggers or {})
        self.learned_from = torch.zeros(0, dtype=torch.long) if learned_from is None else learned_from.cpu()

    @classmethod
    def of(cls, network: Network, record: Record, bounds_file: bytes) -> "Guard":
        """Put what `bounds_file` wrote, in any format, on a network."""
        state = with_constants({name: t.to(network.device) for name, t in safetensors.torch.load(bounds_file).items()})
        bounds = [Bounds(state[f"upper/{name}"], state.get(f"lower/{name}")) for name in record.sites]
        if [(len(b.upper), b.lower is not None) for b in bounds] != [(s.channels, s.two_sided) for s in network.sites]:
            raise MMACError("The model's activations are not those that were bounded. Build it as for the repair.")
        config, learned_from = record.config, state.pop("learned_from", None)
        if config.method == "mmdf":
            detector = Detector(state["scores"], config)
            detector.threshold = state.get("threshold", detector.threshold)
            return cls(network, bounds, detector, record, learned_from=learned_from)
        if record.format in (3, 4, 5, 6) and not config.uses_watch_rule:
            raise MMACError(
                f"This guard is in format {record.format}, whose rule was never released. Repair the model again."
            )
        scorer = Scorer.loaded(network, bounds, state, config.signals)
        rule = rule_for(config).load({name: t for name, t in state.items() if "/" not in name and name != "bias"})
        triggers = {
            kind: (Transformations if kind == "natural" else Triggers)(**under(f"triggers/{kind}", state))
            for kind in (each.kind for each in record.summary.triggers)
        }
        return cls(network, bounds, rule, record, scorer, triggers, learned_from)

    @property
    def summary(self) -> Summary:
        """Clean accuracy before and after, the rates that are promised, and any suspect images."""
        return self.record.summary

    @property
    def fusion(self) -> Scorer | None:
        """`scorer`, under its released name."""
        return self.scorer

    @property
    def clip(self) -> Clip:
        """The hook that applies the bounds."""
        return Clip(list(self.bounds.values()))

    @cached_property
    def repaired(self) -> nn.Module:
        """One plain module from float NCHW images in [0, 1] to logits. It flags nothing, and is the weaker defense.

        It is a copy, so moving or training it leaves the guard alone. Under MMDF it is the bounded network.
        """
        if self.scorer:
            return copy.deepcopy(self.scorer.repaired)
        return RepairedModel(self.network, list(self.bounds.values()), InputFilter())

    @torch.no_grad()
    def repaired_logits(self, images: Any) -> Tensor:
        """What `repaired` gives, for any number of images in any form that `predict` takes."""
        x, network = as_images(images, self.network.shape), self.network
        module = self.scorer.repaired if self.scorer else self.repaired
        with exact(network.device):
            return torch.cat([module(as_float(part.to(network.device))) for part in network.pieces(x)]).to(x.device)

    def bounded(self, images: Any) -> Tensor:
        """MMAC: the logits of the original weights under the bounds."""
        x = as_images(images, self.network.shape)
        with without_autocast(self.network.device):
            return self.network.logits(x, self.clip).to(x.device)

    def predict(self, images: Any) -> GuardVerdict:
        """Each image's label, whether it is flagged as triggered, its score and its p-value.

        The verdict's `changed` marks each label that is not the model's own, and its `signal` names what raised each
        flag. An image whose score is not a finite number is flagged and rejected.
        """
        x = as_images(images, self.network.shape)
        with without_autocast(self.network.device):
            if self.scorer:
                return self.decide(self.scorer.examine(x), x.device)
            original = self.network.logits(x)
            verdict = fail_closed(self.detector(original, self.network.logits(x, self.clip)))
            return GuardVerdict.of(verdict, {"eq4": verdict.score}, x.device, original.argmax(1))

    def decide(self, scored: Scored, device: torch.device) -> GuardVerdict:
        """The verdict on what `scorer` made of some images."""
        assert self.scorer is not None and self.rule is not None
        signals = dict(zip(self.scorer.weights, scored.signals.T, strict=True))
        return GuardVerdict.of(fail_closed(self.rule(scored)), signals, device, scored.original.argmax(1))

    def monitor(self, window: int | None = None) -> Monitor:
        """A new counter of verdicts, which tells when they look like an attack or like another camera.

        Args:
            window: How many of the latest inputs count. None counts them all.
        """
        return Monitor(self.record, window)

    def bounds_file(self) -> bytes:
        """The bounds, the thresholds and all else that decides an answer, as safetensors."""
        state = {
            "scores": self.detector.scores,
            "threshold": self.detector.threshold,
            "learned_from": self.learned_from,
        }
        if self.scorer and self.rule:
            state |= self.scorer.state() | self.rule.state()
        for name, bounds in self.bounds.items():
            state |= {f"{side}/{name}": t for side, t in bounds._asdict().items() if t is not None}
        for kind, trigger in self.triggers.items():
            state |= within(f"triggers/{kind}", {name: t for name, t in trigger._asdict().items() if t is not None})
        return dumps(state)

    def files(self) -> dict[str, bytes]:
        """The content of its folder."""
        return self.record.files(self.bounds_file(), pt2.dumps(self.network.program))

    def save(self, folder: str | Path) -> None:
        """Write all that was learned, and the traced model, into `folder`.

        If that is cut short, the folder still holds the guard that it held, or else this one.
        """
        write_together(Path(folder), self.files())

    def export(self, path: str | Path, repaired: bool = False) -> None:
        """Write a `.pt2` or `.onnx` file that runs without this package, on a batch of any size.

        It maps float NCHW images in [0, 1] to (label, flagged, score, p_value), and rejects an image with a pixel that
        is NaN or outside that range. With `repaired` it maps them to logits, and clamps such pixels.
        """
        check_export(path := Path(path))
        here = Guard.of(Network(self.network.program, CPU), self.record, self.bounds_file())
        module: nn.Module
        if repaired:
            module = CheckedClassifier(here.repaired)
        elif here.scorer and here.rule:
            module = CheckedGuard(nn.Sequential(here.scorer, here.rule))
        else:
            module = CheckedGuard(MMDFModel(here.network, here.repaired, here.detector))
        with without_autocast(CPU):
            write_export(module, self.network.shape, ["logits"] if repaired else Verdict._fields, path, not repaired)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_files, (self.files(), str(self.network.device))


def rule_for(config: DecisionConfig) -> Rule:
    """The rule that these options choose, not yet fitted."""
    return (WatchRule if config.uses_watch_rule else BudgetRule)(config)


def image_hashes(images: Tensor) -> Tensor:
    """A 64-bit hash of each image's bytes."""
    digests = (hashlib.sha256(as_bytes(as_float(each.cpu())).numpy().tobytes()).digest() for each in images)
    return torch.tensor([int.from_bytes(each[:8], signed=True) for each in digests], dtype=torch.long)


def _from_files(files: Mapping[str, bytes], device: str) -> Guard:
    network = Network(pt2.loads(files[MODEL], MODEL), pick_device(device))
    return Guard.of(network, Record.stored(files[RECORD]), files[BOUNDS])
