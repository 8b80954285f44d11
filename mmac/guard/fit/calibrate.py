"""The last stage of any repair: setting the thresholds, and summing up what they promise."""

import torch
from torch import Tensor

from mmac.core.seeding import stream
from mmac.guard.config import DecisionConfig
from mmac.guard.decision.calibration import Calibration, Verdict
from mmac.guard.decision.mmdf import Detector
from mmac.guard.decision.rule import CleanScores, Rule
from mmac.guard.decision.scorer import Scored, Scorer
from mmac.guard.probes.camera import recaptured
from mmac.guard.record import CalibrationSummary, SuspectImage
from mmac.method.statistic import statistic
from mmac.method.suspect import Suspect

UNLIKELY = 0.002  # a label that both networks think less likely than this is suspect
SOFTER = 5  # times that for the student, whose training on distorted images leaves it less sure of any answer


def calibrate_mmdf(
    suspect: Suspect, bounded: Tensor, calibrating: Tensor, config: DecisionConfig
) -> tuple[Detector, CalibrationSummary]:
    """Set the threshold on Eq. 4.

    Args:
        suspect: The model with all the clean images.
        bounded: Their logits under the bounds.
        calibrating: Indices of those that set the threshold.
        config: The options.
    """
    original = suspect.clean_logits(suspect.network)
    detector = Detector(statistic(original, bounded)[calibrating], config)
    return detector, calibration_summary(suspect, bounded, calibrating, detector, detector(original, bounded))


def clean_scores(
    suspect: Suspect, bounded: Tensor, calibrating: Tensor, scorer: Scorer, config: DecisionConfig
) -> CleanScores:
    """What a rule is calibrated on, under any budget. The first three arguments are as for `calibrate_mmdf`."""
    scored = scorer.examine(suspect.images)
    clean = CleanScores(scored, suspect.labels, statistic(scored.original, bounded), calibrating)
    if config.uses_watch_rule:
        return clean
    copies = recaptured(suspect.images[calibrating], stream("camera", config.seed))
    return clean._replace(copies=scorer.examine(copies))


def calibrate_rule(
    suspect: Suspect, bounded: Tensor, calibrating: Tensor, scorer: Scorer, rule: Rule
) -> CalibrationSummary:
    """Set the thresholds of a guard's rule, in place. The first three arguments are as for `calibrate_mmdf`."""
    clean = clean_scores(suspect, bounded, calibrating, scorer, config := rule.config)
    scored, outliers = clean.scored, rule.calibrate(clean)
    verdict, kept = rule(scored), calibrating[~outliers.excluded[calibrating]]
    summary = calibration_summary(suspect, bounded, kept, rule.flags, verdict, len(calibrating) - len(kept)).but(
        accuracy_repaired=percent(scored.repaired.argmax(1) == suspect.labels),
        suspects=_suspect_images(outliers.named, scored, suspect.labels),
    )
    if (budget := rule.budget(clean, outliers)) is None:
        return summary
    held = budget.overall <= config.max_changed + 1e-9 and max(budget.by_class) <= config.max_class_changed + 1e-9
    return summary.but(
        changed_rate=budget.overall,
        class_changed_rates=budget.by_class,
        budget_held=held and not config.flag_disagreement and len(suspect.distinct) > 1,
    )


def percent(hits: Tensor) -> float:
    """The share of true values."""
    return 100 * int(hits.sum()) / len(hits)


def calibration_summary(
    suspect: Suspect, bounded: Tensor, calibrating: Tensor, flags: Calibration, verdict: Verdict, excluded: int = 0
) -> CalibrationSummary:
    """What the threshold for a flag promises, given the verdict on all the clean images, and how many were excluded."""
    count, config = len(calibrating), flags.config
    disagreeing = verdict.flagged & (verdict.score <= flags.threshold)
    rate = (flags.rate * (count + 1) + excluded) / (count + 1 + excluded) + percent(disagreeing[calibrating]) / 100
    promised = config.threshold == "conformal" and len(suspect.distinct) > 1
    return CalibrationSummary(
        images=len(suspect.labels),
        distinct_images=len(suspect.distinct),
        calibration_images=count,
        excluded_images=excluded,
        accuracy_before=percent(suspect.correct()),
        accuracy_bounded=percent(bounded.argmax(1) == suspect.labels),
        accuracy_guarded=percent(verdict.label == suspect.labels),
        threshold=float(flags.threshold),
        false_positive_rate=rate,
        theta_held=promised and rate <= config.theta + 1e-12,
    )


def _suspect_images(outlying: Tensor, scored: Scored, labels: Tensor) -> list[SuspectImage]:
    original, answers = scored.original, scored.original.argmax(1)
    likelihood = torch.maximum(original.softmax(1), scored.repaired.softmax(1) / SOFTER).gather(1, labels[:, None])
    unlikely = (likelihood[:, 0] < UNLIKELY * min(10 / original.shape[1], 1)) & (answers != labels)
    rows = zip(outlying.tolist(), unlikely.tolist(), labels.tolist(), answers.tolist(), strict=True)
    return [
        SuspectImage(index=index, reason="score" if far else "label", label=label, predicted=answer)
        for index, (far, wrong, label, answer) in enumerate(rows)
        if far or wrong
    ]
