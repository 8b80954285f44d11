"""The guard's rule: one score, and a threshold for each class that keeps the changed answers within a budget."""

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

CONFIRMED = 0.25  # typical margins, from which the student confirms an answer in full
DOUBT_WEIGHT, SUSPECTED_WEIGHT = 1.0, 5.0  # what an answer that it does not confirm adds to the score
AIM = 0.7  # the share of the budget that the estimated tail aims at, so that one guard seldom exceeds it
POOLED = 0.5  # the share of the class budget that a typical class would spend, were it suspected
COPIES = 2  # times the budget, that harmlessly changed images may lose
BIAS = 0.1  # typical margins, by which the student lowers a suspected class's logit


class BudgetRule(Rule):
    """An answer changes, to the student's best other class, if its score is above its class's threshold.

    Attributes:
        suspected: For each class, whether the probes point to it as a target.
        confirmed: The student's margin from which it has no doubt.
        weights: For each class, what the student's doubt counts. It is higher for a suspected target.
        thresholds: For each class, the score above which its answers change.
    """

    suspected: Tensor
    confirmed: Tensor
    weights: Tensor
    thresholds: Tensor

    def score(self, scored: Scored, weight: float | None = None) -> Tensor:
        """‖max(signals, 0)‖ + weight · doubt, where the doubt runs from 0 to 1. The signals need a covered class.

        The weight is that of each row's class, unless one is given for all.
        """
        chosen = scored.original.argmax(1)
        doubt = (1 - margin(scored.repaired, chosen) / self.confirmed).clamp(0, 1)
        return scored.unusual * self.covered[chosen] + (self.weights[chosen] if weight is None else weight) * doubt

    def forward(self, scored: Scored) -> Verdict:
        chosen, score = scored.original.argmax(1), self.score(scored)
        flagged, changed = (score > self.flags.threshold) & self.covered[chosen], score > self.thresholds[chosen]
        if self.config.flag_disagreement:
            disagreeing = (scored.repaired.argmax(1) != chosen) & self.covered[chosen]
            flagged, changed = flagged | disagreeing, changed | disagreeing
        label = torch.where(changed, best_other(scored.repaired, chosen), chosen)
        return self.flags.answer(chosen, label, flagged, score)

    def calibrate(self, clean: CleanScores) -> Outliers:
        """A class's threshold is the highest of five. The first two are the promises, which a higher one keeps."""
        scores, classes = self.score(clean.scored), clean.scored.original.argmax(1)
        outliers = self._outliers(clean.scored.unusual * self.covered[classes], classes, clean.calibrating)
        kept = clean.calibrating[~outliers.excluded[clean.calibrating]]
        right = kept[(classes == clean.labels)[kept]]
        self.flags = FlagThreshold(scores[kept], clean.statistics[kept], self.config)

        overall = conformal_threshold(scores[right], self._rank(len(right)))
        own = [
            conformal_threshold(each, self._class_rank(len(each))) for each in self._by_class(scores, classes, right)
        ]
        steady = tail_threshold(scores[right], AIM * self.config.max_changed)
        harmless = self._copies_threshold(clean, ~outliers.excluded[clean.calibrating])
        pooled = self._pooled_threshold(clean.scored.take(right)) * self.suspected
        highest = scores.new_tensor(own).maximum(pooled).clamp(min=max(overall, steady, harmless, 0))
        self.thresholds = highest.where(self.covered, self.weights / 2)  # with no images, more than half a doubt
        return outliers

    def fit(self, probes: Probes, covered: Tensor, typical_margin: float) -> Self:
        self.covered, self.suspected = covered, probes.suspected(covered)
        self.weights = torch.where(self.suspected, SUSPECTED_WEIGHT, DOUBT_WEIGHT * covered)
        self.confirmed = self.weights.new_tensor(CONFIRMED * max(typical_margin, 1e-6))
        return self

    @property
    def watched(self) -> list[int]:
        return self.suspected.nonzero()[:, 0].tolist()

    def logit_bias(self, probes: Probes, typical_margin: float) -> Tensor:
        return -BIAS * typical_margin * probes.suspicion(self.covered)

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

    def _outliers(self, scores: Tensor, classes: Tensor, calibrating: Tensor) -> Outliers:
        named, excluded = find_outliers(scores, classes, calibrating, self.suspected)
        return Outliers(named, excluded & self.config.exclude_outliers)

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

    def _pooled_threshold(self, right: Scored) -> float:
        """For a suspected class, from the images of all classes. Its own two dozen may miss how often doubt occurs."""
        rank = conformal_rank(len(right.original), POOLED * self.config.max_class_changed)
        return max(conformal_threshold(self.score(right, SUSPECTED_WEIGHT), rank), 0)

    def _copies_threshold(self, clean: CleanScores, kept: Tensor) -> float:
        if clean.copies is None:
            return -torch.inf
        classes = clean.copies.original.argmax(1)
        scores = self.score(clean.copies)[kept & (classes == clean.labels[clean.calibrating])]
        return conformal_threshold(scores, conformal_rank(len(scores), COPIES * self.config.max_changed))
