"""The guard's rule: one score, which rises with its class's suspicion, against thresholds that keep a budget."""

from typing import Self

import torch
from torch import Tensor

from mmac.guard.decision.calibration import Verdict
from mmac.guard.decision.outliers import find_outliers
from mmac.guard.decision.rule import Budget, CleanScores, FlagThreshold, Outliers, Rule
from mmac.guard.decision.scorer import Scored
from mmac.guard.decision.thresholds import conformal_rank, conformal_threshold, tail_threshold
from mmac.guard.probes.targets import Probes
from mmac.method.maxima import best_other, margin

CONFIRMED = 0.5  # typical margins, from which the student confirms an answer in full
DOUBT, DOUBTED = 0.7, 1.5  # what a unit of doubt adds to the score, and up to how many
CONFIDENT, CONFIDENCE = 1.5, 0.8  # typical margins from which the original is fully confident, and what that adds
# Of each signal's positive part. Quiet triggers raise little but `student`, and another camera raises the peaks most.
WEIGHTS = {
    "student": 1,
    "peaks": 0.15,
    "means": 0.5,
    "features": 0.8,
    "texture": 0.6,
    "trigger": 0.5,
    "variance": 1,
    "eq4": 0.5,
}
SUSPICION = 0.6  # what any answer adds to its score under full suspicion
FURTHER_DOUBT, FURTHER_DOUBTED = 1.2, 2  # what doubt adds there. More would hide the other signals
UNCOVERED = 0.75  # the doubt above which an answer changes, in a suspected class that has no clean image
AIM = 0.6  # the share of the budget that an estimated tail aims at, so that one guard seldom exceeds it
CLASS_AIM = 0.5  # the same for a suspected class, whose few images scatter more
COPIES = 1.5  # times the budget, that harmlessly changed images may lose
BIAS = 0.1  # typical margins, by which the student lowers the logit of a suspected class that has no clean image


class BudgetRule(Rule):
    """An answer changes, to the student's best other class, if its score is above its class's threshold.

    All classes share one threshold, which a class's own budget may raise. A class scores higher by its degree of
    suspicion, and so draws more of the shared budget.

    Attributes:
        suspected: For each class, whether the probes point to it as a target.
        degrees: For each class, its degree of suspicion, from 0 to 1.
        confirmed: The student's margin from which it has no doubt.
        doubting: What a unit of doubt adds to the score, and the most that all of it adds.
        confidence: What a unit of the original's margin adds to the score, and the most that all of it adds.
        weights: Of each column of the signals.
        suspicion_weights: What is added to them under full suspicion.
        suspicion: What the score gets there: in any case, for a unit of doubt, and for all the doubt at the most.
        unchecked_doubt: Above which an answer changes, in a suspected class that is not covered.
        thresholds: For each class, the score above which its answers change.
    """

    suspected: Tensor
    degrees: Tensor
    confirmed: Tensor
    doubting: Tensor
    confidence: Tensor
    weights: Tensor
    suspicion_weights: Tensor
    suspicion: Tensor
    unchecked_doubt: Tensor
    thresholds: Tensor

    def doubt(self, scored: Scored) -> Tensor:
        """0 where the student confirms the original's answer, and 1 where it is about to prefer another."""
        return (1 - margin(scored.repaired, scored.original.argmax(1)) / self.confirmed).clamp(min=0)

    def score(self, scored: Scored, degrees: Tensor | None = None) -> Tensor:
        """Σ weight · max(signal, 0) + the doubt + the original's confidence. It is 0 in an uncovered class.

        A clean image that is unusual tends to get an uncertain answer, and a triggered one a confident answer. The
        doubt and `trigger` count again, times the class's entry in `degrees`, which are by default the rule's own.
        """
        chosen, signals, doubt = scored.original.argmax(1), scored.signals.clamp(min=0), self.doubt(scored)
        confidence = (self.confidence[0] * margin(scored.original, chosen)).minimum(self.confidence[1])
        total = (signals * self.weights).sum(1) + (self.doubting[0] * doubt).minimum(self.doubting[1]) + confidence
        again = self.suspicion[0] + (self.suspicion[1] * doubt).minimum(self.suspicion[2])
        again = again + (signals * self.suspicion_weights).sum(1)
        return (total + again * (self.degrees if degrees is None else degrees)[chosen]) * self.covered[chosen]

    def forward(self, scored: Scored) -> Verdict:
        chosen, score = scored.original.argmax(1), self.score(scored)
        flagged = (score > self.flags.threshold) & self.covered[chosen]
        unchecked = (self.suspected & ~self.covered)[chosen]
        changed = (score > self.thresholds[chosen]) | unchecked & (self.doubt(scored) > self.unchecked_doubt)
        if self.config.flag_disagreement:
            disagreeing = (scored.repaired.argmax(1) != chosen) & self.covered[chosen]
            flagged, changed = flagged | disagreeing, changed | disagreeing
        label = torch.where(changed, best_other(scored.repaired, chosen), chosen)
        return self.flags.answer(chosen, label, flagged, score)

    def calibrate(self, clean: CleanScores) -> Outliers:
        """Each threshold is the highest of several. The conformal ones are the promises, which a higher one keeps."""
        scores, classes = self.score(clean.scored), clean.scored.original.argmax(1)
        outliers = self._outliers(clean, scores, classes)
        kept = clean.calibrating[~outliers.excluded[clean.calibrating]]
        right = kept[(classes == clean.labels)[kept]]
        self.flags = FlagThreshold(scores[kept], clean.statistics[kept], self.config)
        if self.config.threshold == "conformal":  # at the default θ it is the highest score, which scatters widely
            self.flags.threshold.clamp_(min=tail_threshold(scores[kept], self.config.theta))

        shared = max(
            conformal_threshold(scores[right], self._rank(len(right))),
            tail_threshold(scores[right], AIM * self.config.max_changed),
            self._copies_threshold(clean, ~outliers.excluded[clean.calibrating]),
            0,
        )
        own = [
            conformal_threshold(each, self._class_rank(len(each))) for each in self._by_class(scores, classes, right)
        ]
        as_suspects = self.score(clean.scored, torch.ones_like(self.degrees))[right]
        pooled = conformal_threshold(as_suspects, conformal_rank(len(right), CLASS_AIM * self.config.max_class_changed))
        self.thresholds = scores.new_tensor(own).clamp(min=shared).maximum(max(pooled, 0) * (self.degrees == 1))
        return outliers

    def fit(self, probes: Probes, covered: Tensor, typical_margin: float) -> Self:
        self.covered, self.suspected, self.degrees = covered, probes.suspected(covered), probes.degrees(covered)
        self.confirmed = torch.tensor(CONFIRMED * typical_margin, device=covered.device)
        self.doubting = self.confirmed.new_tensor([DOUBT, DOUBT * DOUBTED])
        self.confidence = self.confirmed.new_tensor([CONFIDENCE / (CONFIDENT * typical_margin), CONFIDENCE])
        self.weights = self.confirmed.new_tensor([WEIGHTS[name] for name in self.config.signals])
        self.suspicion_weights = self.weights * self.weights.new_tensor(
            [name == "trigger" for name in self.config.signals]
        )
        self.suspicion = self.confirmed.new_tensor([SUSPICION, FURTHER_DOUBT, FURTHER_DOUBT * FURTHER_DOUBTED])
        self.unchecked_doubt = self.confirmed.new_tensor(UNCOVERED)
        return self

    @property
    def watched(self) -> list[int]:
        return self.suspected.nonzero()[:, 0].tolist()

    def logit_bias(self, probes: Probes, typical_margin: float) -> Tensor:
        return -BIAS * typical_margin * probes.suspicion(self.covered) * ~self.covered

    def budget(self, clean: CleanScores, outliers: Outliers) -> Budget:
        """The conformal bounds. An excluded image counts as one more rank, in case it was clean."""
        classes, count = clean.scored.original.argmax(1), len(self.covered)
        right = clean.calibrating[(classes == clean.labels)[clean.calibrating]]
        sizes, excluded = (
            classes[each].bincount(minlength=count).tolist() for each in (right, right[outliers.excluded[right]])
        )
        rejected = self._rejected_flags()
        overall = (self._rank(len(right) - sum(excluded)) + rejected + sum(excluded)) / (len(right) + 1)
        by_class = [
            (max(self._class_rank(n - d), rejected) + d) / (n + 1) for n, d in zip(sizes, excluded, strict=True)
        ]
        return Budget(
            min(overall, 1),
            [min(rate, 1) * covered for rate, covered in zip(by_class, self.covered.tolist(), strict=True)],
        )

    def _outliers(self, clean: CleanScores, scores: Tensor, classes: Tensor) -> Outliers:
        """The score names them, with suspicion or without, since a class that is wrongly suspected would hide them.

        Excluding one gives up the promises, so the length of its signals must agree.
        """
        plain = self.score(clean.scored, torch.zeros_like(self.degrees))
        by_score, by_plain, by_length = (
            find_outliers(each, classes, clean.calibrating, self.suspected)
            for each in (scores, plain, clean.scored.unusual * self.covered[classes])
        )
        excluded = by_score.excluded & by_length.excluded & self.config.exclude_outliers
        return Outliers(by_score.named | by_plain.named, excluded)

    def _rejected_flags(self) -> int:
        """The flag threshold's rank, if a flag rejects an answer and so is paid for from the budget."""
        return conformal_rank(len(self.flags.scores), self.config.theta) * (self.config.on_flag == "reject")

    def _rank(self, count: int) -> int:
        return max(conformal_rank(count, self.config.max_changed) - self._rejected_flags(), 1)

    def _class_rank(self, count: int) -> int:
        return conformal_rank(count, self.config.max_class_changed)

    def _by_class(self, scores: Tensor, classes: Tensor, index: Tensor) -> list[Tensor]:
        scores, classes = scores[index].cpu(), classes[index].cpu()
        return [scores[classes == each] for each in range(len(self.covered))]

    def _copies_threshold(self, clean: CleanScores, kept: Tensor) -> float:
        if clean.copies is None:
            return -torch.inf
        classes = clean.copies.original.argmax(1)
        scores = self.score(clean.copies)[kept & (classes == clean.labels[clean.calibrating])]
        return conformal_threshold(scores, conformal_rank(len(scores), COPIES * self.config.max_changed))
