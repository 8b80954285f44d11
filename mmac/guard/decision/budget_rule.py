"""The guard's rule: a test for every class and a stricter one for a suspected target, within a budget of changes."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from mmac.guard.decision.calibration import Verdict
from mmac.guard.decision.outliers import find_outliers
from mmac.guard.decision.rule import Budget, CleanScores, FlagThreshold, Outliers, Rule
from mmac.guard.decision.scorer import Scored
from mmac.guard.decision.thresholds import conformal_rank, conformal_threshold, gaussian_threshold, tail_threshold
from mmac.guard.probes.targets import Probes
from mmac.method.maxima import best_other, margin

CONFIRMED = 0.25  # typical margins, from which the student confirms an answer in full
CONFIDENT, CONFIDENCE = 1.5, 1.8  # typical margins from which the original is fully confident, and what that adds
TELLING = ("student", "trigger")  # the signals that rise once the student has unlearned a trigger that was found
UNCOVERED = 0.5  # the doubt above which an answer changes, in a suspected class that has no clean image
AIM = 0.5  # the share of the budget that an estimated tail aims at, so that one guard seldom exceeds it
OWN = 0.6  # the share of the class budget that the stricter test takes, for the same reason
COPIES = 2  # times the budget, that harmlessly changed images may lose
BIAS = 0.1  # typical margins, by which the student lowers a suspected class's logit


class Ranks(NamedTuple):
    """How the ranks that `max_changed` allows are divided: to the general test, and to each stricter one."""

    general: int
    targeted: int


class BudgetRule(Rule):
    """An answer changes, to the student's best other class, if either of two scores is above its class's threshold.

    The tests are kept apart because the student doubts many clean images of a suspected class. In one sum, those would
    raise the threshold above a trigger that the other signals see plainly.

    Attributes:
        suspected: For each class, whether the probes point to it as a target.
        confirmed: The student's margin from which it has no doubt.
        confidence: What a unit of the original's margin adds to `score`, and the most that all of it adds.
        telling: For each column of the signals, whether it counts in `targeted_score`.
        thresholds: For each class, the `score` above which its answers change.
        targeted_thresholds: The same for `targeted_score`. It is infinite for a class that is not suspected.
    """

    suspected: Tensor
    confirmed: Tensor
    confidence: Tensor
    telling: Tensor
    thresholds: Tensor
    targeted_thresholds: Tensor

    def doubt(self, scored: Scored) -> Tensor:
        """0 where the student just confirms the original's answer, and 1 where it is about to prefer another."""
        return 1 - margin(scored.repaired, scored.original.argmax(1)) / self.confirmed

    def score(self, scored: Scored) -> Tensor:
        """Σ max(signals, 0) + the doubt, from 0 to 1, + the original's confidence. It is 0 in an uncovered class.

        A clean image that is unusual tends to get an uncertain answer, and a triggered one a confident answer.
        """
        chosen = scored.original.argmax(1)
        confidence = (self.confidence[0] * margin(scored.original, chosen)).minimum(self.confidence[1])
        total = scored.signals.clamp(min=0).sum(1) + self.doubt(scored).clamp(0, 1) + confidence
        return total * self.covered[chosen]

    def targeted_score(self, scored: Scored) -> Tensor:
        """The doubt with no limit + the telling signals + ‖max(signals, 0)‖. The signals need a covered class."""
        signals = (scored.signals * self.telling).sum(1) + scored.unusual
        return self.doubt(scored) + signals * self.covered[scored.original.argmax(1)]

    def forward(self, scored: Scored) -> Verdict:
        chosen, score = scored.original.argmax(1), self.score(scored)
        flagged = (score > self.flags.threshold) & self.covered[chosen]
        changed = (score > self.thresholds[chosen]) | (self.targeted_score(scored) > self.targeted_thresholds[chosen])
        if self.config.flag_disagreement:
            disagreeing = (scored.repaired.argmax(1) != chosen) & self.covered[chosen]
            flagged, changed = flagged | disagreeing, changed | disagreeing
        label = torch.where(changed, best_other(scored.repaired, chosen), chosen)
        return self.flags.answer(chosen, label, flagged, score)

    def calibrate(self, clean: CleanScores) -> Outliers:
        """Each threshold is the highest of several. The conformal ones are the promises, which a higher one keeps."""
        scores, classes = self.score(clean.scored), clean.scored.original.argmax(1)
        outliers = self._outliers(scores, clean.scored.unusual * self.covered[classes], classes, clean.calibrating)
        kept = clean.calibrating[~outliers.excluded[clean.calibrating]]
        right = kept[(classes == clean.labels)[kept]]
        self.flags = FlagThreshold(scores[kept], clean.statistics[kept], self.config)

        ranks, targeted = self._ranks(len(right)), self.targeted_score(clean.scored)
        shared = max(
            conformal_threshold(scores[right], ranks.general),
            tail_threshold(scores[right], AIM * self.config.max_changed * ranks.general / self._rank(len(right))),
            self._copies_threshold(clean, ~outliers.excluded[clean.calibrating]),
            0,
        )
        pooled, pairs = conformal_threshold(targeted[right], conformal_rank(len(right), self._class_aim)), []
        by_class = (self._by_class(each, classes, right) for each in (scores, targeted))
        for own, own_targeted, suspected in zip(*by_class, self.suspected.tolist(), strict=True):
            rank = self._class_rank(len(own))
            taken = min(ranks.targeted, max(rank - 1, 1)) * suspected  # a single rank goes to the stricter test
            general = conformal_threshold(own, rank - taken) if rank > taken else torch.inf
            stricter = max(conformal_threshold(own_targeted, taken), pooled) if taken else torch.inf
            pairs.append([max(general, shared), max(stricter, gaussian_threshold(own_targeted, self._class_aim))])
        self.thresholds, stricter_thresholds = map(scores.new_tensor, zip(*pairs, strict=True))
        self.targeted_thresholds = stricter_thresholds.masked_fill(self.suspected & ~self.covered, UNCOVERED)
        return outliers

    def fit(self, probes: Probes, covered: Tensor, typical_margin: float) -> Self:
        self.covered, self.suspected, typical = covered, probes.suspected(covered), max(typical_margin, 1e-6)
        self.telling = covered.new_tensor([name in TELLING for name in self.config.signals])
        self.confirmed = torch.tensor(CONFIRMED * typical, device=covered.device)
        self.confidence = self.confirmed.new_tensor([CONFIDENCE / (CONFIDENT * typical), CONFIDENCE])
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

    def _outliers(self, scores: Tensor, unusual: Tensor, classes: Tensor, calibrating: Tensor) -> Outliers:
        """The score names them. Excluding one gives up the promises, so the length of its signals must agree."""
        by_score, by_length = (find_outliers(each, classes, calibrating, self.suspected) for each in (scores, unusual))
        return Outliers(by_score.named, by_score.excluded & by_length.excluded & self.config.exclude_outliers)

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

    @property
    def _class_aim(self) -> float:
        return AIM * self.config.max_class_changed

    def _ranks(self, count: int) -> Ranks:
        """Divide the ranks among so many right answers. By the union bound, the tests together keep the promise."""
        total, suspects = self._rank(count), int((self.suspected & self.covered).sum())
        typical = count / max(int(self.covered.sum()), 1)
        wanted = max(round(OWN * self.config.max_class_changed * (typical + 1)), 1)
        each = min(wanted, (total - 1) // max(suspects, 1))
        return Ranks(total - each * suspects, each)

    def _copies_threshold(self, clean: CleanScores, kept: Tensor) -> float:
        if clean.copies is None:
            return -torch.inf
        classes = clean.copies.original.argmax(1)
        scores = self.score(clean.copies)[kept & (classes == clean.labels[clean.calibrating])]
        return conformal_threshold(scores, conformal_rank(len(scores), COPIES * self.config.max_changed))
