"""The default guard, stage by stage. No image both makes a choice and sets a threshold."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mmac.core.errors import MMACError
from mmac.core.seeding import stream
from mmac.guard.config import RepairConfig, StudentConfig
from mmac.guard.decision.scorer import Scorer, Student
from mmac.guard.filters.patches import parts
from mmac.guard.fit.calibrate import calibrate_rule
from mmac.guard.fit.likeness import fit_likeness
from mmac.guard.fit.mmdf import absent, bounds_summary, make_record
from mmac.guard.fit.screening import fit_on_all, screen
from mmac.guard.fit.select_bounds import SelectedBounds, select_learned_bounds, select_range_bounds
from mmac.guard.guard import Guard, image_hashes, rule_for
from mmac.guard.probes.augmentation_probe import fit_filters
from mmac.guard.probes.targets import Probes, probe
from mmac.guard.record import CHOOSING, FitSummary, FoundTrigger
from mmac.guard.signals import DISTANCES, MARGIN_DROPS
from mmac.guard.signals.activations import Activations, observe_all
from mmac.guard.signals.base import Signal
from mmac.guard.signals.variance import ExcessVariance
from mmac.guard.student.model import InputFilter
from mmac.guard.student.natural_mix import NaturalMix
from mmac.guard.student.shortcut_mix import ShortcutMix
from mmac.guard.student.training import interpolate_weights, train_student
from mmac.method.algorithm import Progress
from mmac.method.bounds import Clip
from mmac.method.suspect import Suspect

SLACK = 0.1  # by which the student may fall short of π, on the few images that choose
STRANGERS = 0.1  # share of the held images in classes that the fit never saw, from which all classes are covered


class Splits(NamedTuple):
    """Indices of the clean images, by what each may be used for.

    Attributes:
        trusted: For learning. The model gets them right, and they are no outliers.
        ordinary: Those, and others that are no outliers but that the model gets wrong.
        choosing: For choosing among what was learned.
        calibrating: For setting the thresholds, and nothing else.
    """

    trusted: Tensor
    ordinary: Tensor
    choosing: Tensor
    calibrating: Tensor

    @property
    def judging(self) -> Tensor:
        """The choosing images, or the trusted ones if the clean set is too small to have any."""
        return self.choosing if len(self.choosing) else self.trusted


class Distilled(NamedTuple):
    """The student, the share of its change to the weights that was kept, and its logits on the images that chose it."""

    student: Student
    share: float
    logits: Tensor


def fit_guard(suspect: Suspect, config: RepairConfig, progress: Progress | None) -> Guard:
    """Build the default guard.

    Args:
        suspect: The model and all the clean images.
        config: The options.
        progress: Called with the steps done and their total.
    """
    network, fitting = suspect.network, split_images(suspect, config)[0]
    steps = config.steps_of_bounds * config.learns_bounds(len(fitting), network.classes)

    def report(done: int) -> None:
        if progress:
            progress(done, steps + config.steps_of_student)

    splits, distances = split_and_screen(suspect, config)
    learning, judges = suspect.among(splits.trusted), suspect.among(splits.judging)
    selected = fit_bounds(suspect, splits, steps, config, report)
    probes, covered, typical = probe(learning, config), covered_classes(suspect, splits), learning.typical_margin()
    rule = rule_for(config).fit(probes, covered, typical)
    view, bias = fit_view(learning, probes, config), rule.logit_bias(probes, typical)
    natural, shortcuts = natural_mix(probes, rule.watched), shortcut_mix(probes, rule.watched)
    distilled = fit_student(
        suspect, splits, selected, probes, view, bias, config, lambda done: report(steps + done), natural, shortcuts
    )
    judged = observe_all(network, judges.images)._replace(
        bounded=selected.logits[splits.judging], repaired=distilled.logits
    )
    signals = distances | fit_margin_signals(judged, config)
    if "trigger" in config.signals:
        likeness = fit_likeness(learning, probes, natural, rule.watched, stream("likeness", config.seed))
        signals["trigger"] = likeness.standardise(likeness.score(judged))
    scorer = Scorer(network, selected.bounds, distilled.student, signals, config.signals)
    calibration = calibrate_rule(suspect, selected.logits, splits.calibrating, scorer, rule)

    fit = _summary(suspect, splits, selected, probes, distilled, rule.covered, config).but(watched=rule.watched)
    learned_from = image_hashes(suspect.images[torch.cat([fitting, splits.choosing])])
    triggers = {kind: each.triggers.only(each.best) for kind, each in probes.triggers.items()}
    record = make_record(suspect, config, selected, fit, calibration)
    return Guard(network, selected.bounds, rule, record, scorer, triggers, learned_from)


def split_images(suspect: Suspect, config: RepairConfig) -> tuple[Tensor, Tensor, Tensor]:
    """Indices of the clean images, cut at random: for learning, for choosing and for calibrating."""
    fitting, held = suspect.halves(config.but(threshold="conformal"))
    choosing, calibrating = held.tensor_split([int(CHOOSING * len(held))])
    return fitting, choosing, calibrating


def split_and_screen(suspect: Suspect, config: RepairConfig) -> tuple[Splits, dict[str, Signal]]:
    """Cut the clean images at random, screen those for learning, and fit the signals that need no student."""
    (fitting, choosing, calibrating), right = split_images(suspect, config), suspect.correct()
    if not right[fitting].any():
        raise MMACError("The model gets none of the images for the fit right. Give more clean images.")
    names = [name for name in config.signals if name in DISTANCES]
    screened = screen(activations := observe_all(suspect.network, suspect.images[fitting]), right[fitting], names)
    if "variance" in config.signals:
        screened.signals["variance"] = fit_on_all(ExcessVariance, activations)
    return Splits(fitting[screened.trusted], fitting[screened.ordinary], choosing, calibrating), screened.signals


def fit_bounds(
    suspect: Suspect, splits: Splits, steps: int, config: StudentConfig, progress: Callable[[int], None]
) -> SelectedBounds:
    """Run MMAC for `steps`, or with none take the clean range. The result's `logits` are of all the clean images."""
    learning, unsplit = suspect.among(splits.trusted), config.but(threshold="gaussian")  # which holds no image back
    if steps:
        tested = torch.cat([splits.trusted, splits.choosing])
        selected = select_learned_bounds(
            learning, suspect.among(tested), unsplit.but(steps=steps), lambda done, _: progress(done)
        )
    else:  # a range always suits the images that it was read from
        tested = splits.choosing if suspect.correct()[splits.choosing].any() else splits.trusted
        selected = select_range_bounds(learning, suspect.among(tested), unsplit)
    logits = selected.logits.new_empty(len(suspect.images), suspect.network.classes)
    untested = torch.ones_like(suspect.labels, dtype=torch.bool)
    logits[tested], untested[tested] = selected.logits, False
    logits[untested] = suspect.network.logits(suspect.images[untested], Clip(selected.bounds))
    return selected._replace(logits=logits)


def covered_classes(suspect: Suspect, splits: Splits) -> Tensor:
    """For each class, whether it has clean images. If they are a thin sample of many classes, all count as covered."""
    network, held = suspect.network, torch.cat([splits.choosing, splits.calibrating])
    learned = suspect.clean_logits(network).argmax(1)[splits.trusted]
    thin = absent(learned, network.classes)[suspect.labels[held].cpu()].float().mean() >= STRANGERS
    return (~absent(suspect.labels, network.classes) | thin).to(network.device)


def fit_view(learning: Suspect, probes: Probes, config: StudentConfig) -> InputFilter:
    """The filters and the fixed noise on the student's input."""
    noise = torch.randn(learning.network.shape, generator=stream("view", config.seed)).to(learning.network.device)
    return InputFilter(fit_filters(learning, config), probes.distortions.strengths["noise"] * noise)


def natural_mix(probes: Probes, suspected: list[int]) -> NaturalMix | None:
    """The natural transformations for the student, after a further search toward each suspected class."""
    if probes.natural is None:
        return None
    for target in suspected:
        probes.natural.toward(target)
    return NaturalMix.of(probes.natural)


def shortcut_mix(probes: Probes, suspected: list[int]) -> ShortcutMix | None:
    """The shortcuts for the student. They favour the class that the evidence points to, however weakly."""
    if probes.shortcuts is None or probes.evidence is None:
        return None
    return ShortcutMix(probes.shortcuts, sorted({probes.evidence.target, *suspected}))


def fit_student(
    suspect: Suspect,
    splits: Splits,
    selected: SelectedBounds,
    probes: Probes,
    view: InputFilter,
    bias: Tensor,
    config: StudentConfig,
    progress: Callable[[int], None],
    natural: NaturalMix | None = None,
    shortcuts: ShortcutMix | None = None,
) -> Distilled:
    """Train the student on the ordinary images, and keep as much of its change as the choosing images bear."""
    clip, judges, ordinary = Clip(selected.bounds), suspect.among(splits.judging), suspect.among(splits.ordinary)
    strengths = probes.distortions.strengths
    trained = train_student(ordinary, clip, view, strengths, probes.inverted, config, progress, natural, shortcuts)
    viewed, floor = torch.cat([*map(view, parts(judges.images))]), min(config.pi, selected.kept) - SLACK
    share, weights, logits = interpolate_weights(judges, viewed, trained, clip, floor)
    return Distilled(Student(weights, view, bias), share, logits + bias)


def fit_margin_signals(judged: Activations, config: RepairConfig) -> dict[str, Signal]:
    """The signals that compare two networks. They need images that the student did not learn from."""
    fitted = {name: MARGIN_DROPS[name]().fit(judged) for name in config.signals if name in MARGIN_DROPS}
    return {name: signal.standardise(signal.score(judged)) for name, signal in fitted.items()}


def _summary(
    suspect: Suspect,
    splits: Splits,
    selected: SelectedBounds,
    probes: Probes,
    distilled: Distilled,
    covered: Tensor,
    config: RepairConfig,
) -> FitSummary:
    return bounds_summary(selected, config.pi, len(splits.trusted)).but(
        choosing_images=len(splits.choosing),
        uncovered=(~covered).nonzero()[:, 0].tolist(),
        unsampled=int((absent(suspect.labels, len(covered)) & covered.cpu()).sum()),
        distortions=probes.distortions.strengths,
        filters=list(distilled.student.view.filters),
        triggers=[
            FoundTrigger(kind=kind, target=each.target, p_value=each.p_value) for kind, each in probes.triggers.items()
        ],
        accused=probes.accused,
        student_share=distilled.share,
    )
