"""The rule of guards in format 2, and of any that sets `watch`, `doubt` or `doubt_margin`.

It promises nothing about the answers that it changes. Nothing here may be retuned, since saved guards depend on it.
"""

import math
from typing import Self

import torch
from torch import Tensor

from mmac.core.checkpoints import State
from mmac.guard.decision.calibration import Calibration, Verdict
from mmac.guard.decision.rule import CleanScores, FlagThreshold, Outliers, Rule
from mmac.guard.decision.scorer import Scored
from mmac.guard.probes.targets import CHANCE, CLEAR, Probes
from mmac.method.config import CalibrationConfig
from mmac.method.maxima import best_other, margin

# The constants of the signals and filters, which a file in format 2 does not hold.
FORMAT_2_CONSTANTS = {
    **{f"signals/{name}": {"ceiling": 1e6} for name in ("student", "eq4", "peaks", "means", "features")},
    "signals/texture": {"ceiling": 3.0, "floor": 0.01},
    "view/speckle": {"gain": 8.0},
    "view/stripes": {"plainest": 0.7},
}
# The quantile of the clean scores from which a class is watched, by the kind of trigger that points to it.
GATES = {"warp": 0.5, "other": 0.9, "patch": 0.95}
BIAS = 0.3  # typical margins, times its watch, by which the repaired model lowers a watched class's logit
ELSEWHERE = 1 / 3  # of `doubt_margin`, that the other classes need once one is accused
# Among more than MANY classes an accused one holds few of the clean inputs, and this share of the scores is doubtful.
MANY, DOUBT_AMONG_MANY = 50, 0.2
USUAL = 2.2  # spreads of every signal, at which thresholds tend to lie. No image below that is an outlier
TAINTED = 0.04  # the most of the scores that are set aside: 2% of a clean set, were they to fall unevenly
STRAYS = 0.02  # clean images that are expected beyond the fence, in a whole set
SHAPE = 1.5  # of the Weibull tail: between an exponential's 1 and a Gaussian's 2, as clean scores are
FEWEST = 20  # scores from which a tail can be read


class WatchRule(Rule):
    """A flagged input gets the student's best other class, and the student may overrule others without a flag.

    An answer with a doubtful score, or in a watched class with a score above its gate, stands only if the student
    confirms a share of its margin. Above every clean score, that share is the whole. A doubtful answer in an accused
    class never stands.

    Attributes:
        accused: For each class, whether a trigger toward it was clearly found.
        watch: For each class, the share of the margin that must be confirmed above its gate.
        gates: For each class, the quantile of the clean scores that is its gate.
    """

    accused: Tensor
    watch: Tensor
    gates: Tensor
    gate: Tensor

    def fit(self, probes: Probes, covered: Tensor, typical_margin: float) -> Self:
        classes, patch = range(len(covered)), probes.triggers.get("patch")
        warped, patched = (probes.distortions.warp_attraction > CHANCE).tolist(), patch and patch.target
        kinds = ["warp" if warped[c] else "patch" if c == patched else "other" for c in classes]
        self.covered, self.watch = covered, self.config.watch_options.watch * probes.suspicion(covered)
        self.gates = self.watch.new_tensor([GATES[kind] for kind in kinds])
        self.accused = covered.new_tensor([c in probes.targets(CLEAR) for c in classes])
        return self

    @property
    def watched(self) -> list[int]:
        return self.watch.nonzero()[:, 0].tolist()

    def logit_bias(self, probes: Probes, typical_margin: float) -> Tensor:
        return -BIAS * typical_margin * self.watch

    def calibrate(self, clean: CleanScores) -> Outliers:
        scores, floor = self.score(clean.scored), USUAL * math.hypot(*self.config.signals.values())
        outlying = suspects(scores, clean.scored.original.argmax(1), clean.calibrating, floor)
        kept = clean.calibrating[~outlying[clean.calibrating]]
        self.flags = FlagThreshold(scores[kept], clean.statistics[kept], self.config)
        self._derive_thresholds()
        return Outliers(outlying, outlying)

    def load(self, state: State) -> Self:
        super().load({"accused": torch.zeros_like(state["covered"]), **state})
        self._derive_thresholds()
        return self

    def _derive_thresholds(self) -> None:
        scores, (_, doubt, doubt_margin) = self.flags.scores, self.config.watch_options

        def above(share: float) -> float:
            resolved = doubt_margin > 0 and share * len(scores) >= 1
            return float(scores.cpu().quantile(1 - share)) if resolved else torch.inf

        self.flags.threshold = SteadyCalibration(scores, self.config).threshold
        self.gate = scores.cpu().quantile(self.gates.cpu()).to(scores.device)
        self.doubt_margin, self.doubtful = doubt_margin * (ELSEWHERE if self.accused.any() else 1), above(doubt)
        self.accusing = above(max(doubt, DOUBT_AMONG_MANY) if doubt and len(self.covered) > MANY else doubt)
        self.unseen = float(scores.max()) if self.doubtful < torch.inf else torch.inf

    def score(self, scored: Scored) -> Tensor:
        """The length of the signals' positive parts; 0 in a class that is not covered."""
        return scored.unusual * self.covered[scored.original.argmax(1)]

    def forward(self, scored: Scored) -> Verdict:
        chosen, score = scored.original.argmax(1), self.score(scored)
        other, confirmed = best_other(scored.repaired, chosen), margin(scored.repaired, chosen)
        watched = (score > self.gate[chosen]) | ~self.covered[chosen]
        doubtful, condemned = score > self.doubtful, (score > self.accusing) & self.accused[chosen]
        doubt = torch.where(score > self.unseen, 1.0, self.doubt_margin * doubtful)
        share = torch.maximum(doubt, self.watch[chosen] * watched)
        overruled = (share > 0) & (confirmed < share * margin(scored.original, chosen)) | condemned
        disagreeing = (confirmed < 0) & self.covered[chosen] if self.config.flag_disagreement else None
        return self.flags.verdict(torch.where(overruled, other, chosen), score, other, disagreeing)


def with_constants(state: State) -> dict[str, Tensor]:
    """The tensors of a guard's file, with any constants that format 2 left out."""
    like, parts = state["scores"], {name.rpartition("/")[0] for name in state}
    missing = {
        f"{part}/{name}": like.new_tensor(value)
        for part in parts & FORMAT_2_CONSTANTS.keys()
        for name, value in FORMAT_2_CONSTANTS[part].items()
    }
    return missing | dict(state)


def level(scores: Tensor, expected: float) -> float:
    """The score that `expected` of these would pass, by a tail fitted to their top quarter. The highest go unread."""
    if len(scores) < FEWEST:
        return math.inf
    ordered = scores.clamp(min=0).sort(descending=True).values ** SHAPE
    upper, lower = math.ceil(TAINTED * len(scores)) + 1, len(scores) // 4 + 1
    slope = float(ordered[upper - 1] - ordered[lower - 1]) / math.log(lower / upper)
    return (float(ordered[upper - 1]) + slope * max(math.log(upper / expected), 0)) ** (1 / SHAPE)


def suspects(scores: Tensor, classes: Tensor, calibrating: Tensor, floor: float = 0) -> Tensor:
    """Which images are too far out to be clean, given the indices of those whose scores are to set the threshold.

    They lie beyond the fence. If two of those have one class, that may be a backdoor's target, and its other images
    in the top of the tail are suspects too. None scores `floor` or less.
    """
    beyond = scores > level(scores[calibrating], STRAYS)
    repeated = (classes[:, None] == classes[beyond]).sum(1) > 1
    found = beyond | (repeated & (scores > level(scores[calibrating], TAINTED * len(calibrating) / 2)))
    most = math.ceil(TAINTED * len(calibrating))
    ordered = scores[calibrating][found[calibrating]].sort(descending=True).values
    return found & (scores > max(floor, float(ordered[most]) if len(ordered) > most else 0))


class SteadyCalibration(Calibration):
    """The conformal threshold, raised to the fitted tail's where the highest scores happen to be low."""

    def __init__(self, scores: Tensor, config: CalibrationConfig) -> None:
        super().__init__(scores, config)
        fitted = level(scores, self.rate * len(scores))
        if config.threshold == "conformal" and math.isfinite(fitted):
            self.threshold = torch.maximum(self.threshold, self.threshold.new_tensor(fitted))
