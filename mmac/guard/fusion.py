"""The guard's decision: its signals as one score, and that score as a flag and a label."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from mmac.core.hardware import exact
from mmac.core.pixels import as_float
from mmac.graph.network import Network
from mmac.guard.calibration import Reasoned, Verdict
from mmac.guard.detector import Detector
from mmac.guard.kept import Buffers, under
from mmac.guard.repaired import RepairedModel, View
from mmac.guard.signals import SIGNALS
from mmac.guard.signals.seen import Seen, see
from mmac.guard.tail import SteadyCalibration
from mmac.method.bounds import Bounds
from mmac.method.config import RepairConfig
from mmac.method.maxima import best_other, margin

ELSEWHERE = 1 / 3  # of `doubt_margin`, that the other classes need once one is accused
# Among more than MANY classes an accused one holds few of the clean inputs, and this share of the scores is doubtful.
MANY, DOUBT_AMONG_MANY = 50, 0.2


class _Calibration(SteadyCalibration):
    """The fused score's. Called with two networks' logits, as a released guard's detector is, it answers as MMDF."""

    def __init__(self, scores: Tensor, statistics: Tensor, config: RepairConfig) -> None:
        super().__init__(scores, config)
        self.mmdf = Detector(statistics, config)

    def forward(self, original: Tensor, bounded: Tensor) -> Verdict:
        return self.mmdf(original, bounded)


class Fusion(nn.Module):
    """Two networks and the signals. `learned` is all that the repair found besides the bounds:

    - `student/*`, the repaired weights, and `view/*`, what is done to their input;
    - `signals/NAME/*`, what each signal keeps, and `signals/NAME/standard`, its centre and spread on clean images;
    - for each class `covered`, `accused`, `bias`, `watch`, and `gates`, the quantile from which that applies;
    - `scores`, those of the calibration images, and `statistics`, their Eq. 4.
    """

    covered: Tensor
    accused: Tensor
    watch: Tensor
    gate: Tensor

    def __init__(
        self, network: Network, bounds: Sequence[Bounds], learned: Mapping[str, Tensor], config: RepairConfig
    ) -> None:
        super().__init__()
        self.network, self.learned, self.config = network, dict(learned), config
        student = Network(network.program, network.device, weights=under("student", learned))
        self.repaired = RepairedModel(student, bounds, View(under("view", learned)), learned["bias"])
        self.bounded = RepairedModel(network, bounds, View()) if "eq4" in config.signals else None
        self.kept = nn.ModuleDict({name: Buffers(under(f"signals/{name}", learned)) for name in config.signals})
        for name in ("covered", "watch"):
            self.register_buffer(name, learned[name])
        self.register_buffer("accused", learned.get("accused", torch.zeros_like(self.covered)))
        self.doubt_margin = config.doubt_margin * (ELSEWHERE if self.accused.any() else 1)
        if "scores" in learned:
            self.calibrate(learned["scores"], learned["statistics"])

    def calibrate(self, scores: Tensor, statistics: Tensor) -> None:
        """Set the threshold from the scores of clean images that nothing was learned from or chosen by."""
        self.learned |= {"scores": scores, "statistics": statistics}
        self.calibration = _Calibration(scores, statistics, self.config)
        self.register_buffer("gate", scores.cpu().quantile(self.learned["gates"].cpu()).to(scores.device))
        doubt = self.config.doubt
        self.doubtful = self._above(scores, doubt)
        self.accusing = self._above(
            scores, max(doubt, DOUBT_AMONG_MANY) if doubt and self.network.classes > MANY else doubt
        )
        # The threshold may be raised above every clean score, and an attacker who knows it aims for the gap.
        self.unseen = float(scores.max()) if self.doubtful < torch.inf else torch.inf

    def _above(self, scores: Tensor, share: float) -> float:
        """What this share of the scores exceed. With too few of them, more of the clean inputs would, so none may."""
        resolved = self.config.doubt_margin > 0 and share * len(scores) >= 1
        return float(scores.cpu().quantile(1 - share)) if resolved else torch.inf

    def see(self, x: Tensor) -> Seen:
        """Run one batch through the networks."""
        bounded = None if self.bounded is None else self.bounded(x)
        return see(self.network, x)._replace(repaired=self.repaired(x), bounded=bounded)

    def signals(self, seen: Seen) -> Tensor:
        """A column for each signal, weighted, in its spreads above the clean median."""
        columns = []
        for name, weight in self.config.signals.items():
            kept = self.kept[name]()
            standard = (SIGNALS[name].score(seen, kept) - kept["standard"][0]) / kept["standard"][1]
            columns.append(weight * standard.clamp(max=getattr(SIGNALS[name], "CEILING", 1e6)))
        return torch.stack(columns, 1)

    @torch.no_grad()
    def examine(self, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The original logits, the repaired logits and the signals, of any number of images."""
        network, count = self.network, len(images)
        found = [
            torch.empty(count, n, device=network.device) for n in (network.classes, network.classes, len(self.kept))
        ]
        with exact(network.device):
            for part, *outs in zip(*map(network.pieces, (images, *found)), strict=True) if count else ():
                seen = self.see(as_float(part.to(network.device)))
                for out, values in zip(outs, (seen.logits, seen.repaired, self.signals(seen)), strict=True):
                    out.copy_(values)  # type: ignore[arg-type]
        return found[0], found[1], found[2]

    def score(self, original: Tensor, signals: Tensor) -> Tensor:
        """The length of the signals' positive parts; 0 in a class that is not covered."""
        return signals.clamp(min=0).square().sum(1).sqrt() * self.covered[original.argmax(1)]

    def decide(self, original: Tensor, repaired: Tensor, signals: Tensor) -> Verdict:
        """A flagged input gets the repaired network's best other class, and most others keep the original answer.

        The repaired network may overrule two kinds of answer without a flag. Each stands only if it confirms a share
        of the original margin: one with a doubtful score, and one in a watched class with a score above its gate.
        Above every clean score, that share is the whole. A doubtful answer in an accused class never stands.
        """
        chosen, score = original.argmax(1), self.score(original, signals)
        other, confirmed = best_other(repaired, chosen), margin(repaired, chosen)
        watched = (score > self.gate[chosen]) | ~self.covered[chosen]
        doubtful, condemned = score > self.doubtful, (score > self.accusing) & self.accused[chosen]
        doubt = torch.where(score > self.unseen, 1.0, self.doubt_margin * doubtful)
        share = torch.maximum(doubt, self.watch[chosen] * watched)
        overruled = (share > 0) & (confirmed < share * margin(original, chosen)) | condemned
        disagreeing = (confirmed < 0) & self.covered[chosen] if self.config.flag_disagreement else None
        return self.calibration.verdict(torch.where(overruled, other, chosen), score, other, disagreeing)

    def reasoned(self, original: Tensor, repaired: Tensor, signals: Tensor, device: torch.device) -> Reasoned:
        """`decide`, with the signals by name."""
        named = dict(zip(self.config.signals, signals.T, strict=True))
        return Reasoned.of(self.decide(original, repaired, signals), named, device)

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        seen = self.see(images)
        assert seen.repaired is not None
        return tuple(field.detach() for field in self.decide(seen.logits, seen.repaired, self.signals(seen)))
