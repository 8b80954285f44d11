"""The default guard, step by step. No image both makes a choice and sets the threshold."""

import math

import torch
from torch import Tensor

from mmac.core.errors import MMACError
from mmac.core.seeding import stream
from mmac.guard import tail
from mmac.guard.choosing import bounds_for, range_for
from mmac.guard.earning import earned, earned_filters
from mmac.guard.fitting import absent, percent, recorded
from mmac.guard.fusion import Fusion
from mmac.guard.guard import Guard
from mmac.guard.inversion import Search, search
from mmac.guard.kept import within
from mmac.guard.patches import parts
from mmac.guard.record import CHOOSING, Suspicion
from mmac.guard.repaired import View
from mmac.guard.screening import screen, standard
from mmac.guard.signals import DISTANCES, SIGNALS
from mmac.guard.signals.seen import Seen, see_all
from mmac.guard.student import tempered, train_student
from mmac.method.algorithm import Progress
from mmac.method.bounds import Clip
from mmac.method.config import RepairConfig
from mmac.method.statistic import statistic
from mmac.method.suspect import Suspect

GROUPS, STANDS_OUT = 10, 0.1  # triggers of each kind that are sought, and the p-value at which the best is unlearned
CLEAR = 0.005  # the p-value at which its class is accused
SLACK = 0.1  # by which the student may fall short of π, on the few images that choose
STRANGERS = 0.1  # share of the held images in classes that the fit never saw, from which all classes are covered
BIAS = 0.3  # typical margins, times its watch, by which the repaired model lowers a watched class's logit
USUAL = 2.2  # spreads of every signal, at which thresholds tend to lie. An image below that can do one little harm
SURE = 0.002  # a label that both networks think less likely than this is suspect


def fit_guard(suspect: Suspect, config: RepairConfig, progress: Progress | None) -> Guard:
    """Screen the images, learn bounds and a student from those that pass, and calibrate on others."""
    network, (fitting, held) = suspect.network, suspect.halves(config.but(threshold="conformal"))
    steps = config.steps * config.learns_bounds(len(fitting), network.classes)

    def report(done: int) -> None:
        if progress:
            progress(done, steps + config.steps_of_student)

    choosing, calibrating = held.tensor_split([int(CHOOSING * len(held))])
    right, original = suspect.correct(), suspect.clean_logits(network)
    if not right[fitting].any():
        raise MMACError("The model gets none of the images for the fit right. Give more clean images.")

    distances = [name for name in config.signals if name in DISTANCES]
    screened = screen(see_all(network, suspect.images[fitting]), right[fitting], distances)
    trusted = fitting[screened.trusted]
    learning = suspect.among(trusted)
    # A Gaussian threshold holds no image back, and these are set apart already.
    whole = config.but(threshold="gaussian")
    if steps:
        tested = torch.cat([trusted, choosing])
        chosen = bounds_for(learning, suspect.among(tested), whole, lambda done, _: report(done))
    else:  # a range suits the images that it was read from, so they are no test of it
        tested = choosing if right[choosing].any() else trusted
        chosen = range_for(learning, suspect.among(tested), whole)
    clip, trial, found = Clip(chosen.bounds), earned(learning, config), _triggers(learning, config)
    bounded = _completed(chosen.logits, tested, suspect, clip)
    strengths, targets = trial.strengths, {kind: int(each.classes[each.best]) for kind, each in found.items()}
    shown = suspect.among(fitting[screened.ordinary])
    grain = strengths["noise"] * torch.randn(network.shape, generator=stream("view", config.seed)).to(network.device)
    viewing = earned_filters(learning, config) | {"noise": grain}
    view = View(viewing)
    trained = train_student(shown, clip, view, strengths, [*found.values()], config, lambda done: report(steps + done))

    strangers = absent(original.argmax(1)[trusted], network.classes)[suspect.labels[held].cpu()]
    uncovered = absent(suspect.labels, network.classes) & (strangers.float().mean() < STRANGERS)
    # Without images of a class, only a trigger that was found is reason to doubt its answers.
    trial.pull[uncovered.to(network.device)] = 0
    judges = suspect.among(judging := choosing if len(choosing) else trusted)
    typical, watch = learning.typical_margin(), config.watch * trial.watch([*targets.values()])
    viewed, bias = torch.cat([*map(view, parts(judges.images))]), -BIAS * typical * watch
    share, weights, repaired = tempered(judges, viewed, trained, clip, min(config.pi, chosen.kept) - SLACK)
    compared = Seen(viewed, judges.clean_logits(network), [], [], viewed, bounded[judging], repaired + bias)

    learned = within("student", weights) | within("view", viewing)
    learned |= {"covered": ~uncovered.to(network.device), "watch": watch, "bias": bias}
    learned["gates"] = trial.gates([targets["patch"]] if "patch" in targets else [])
    accused = sorted({targets[kind] for kind, each in found.items() if each.p_value <= CLEAR})
    learned["accused"] = torch.tensor([c in accused for c in range(network.classes)], device=network.device)
    for name in config.signals:
        kept = screened.kept[name] if name in DISTANCES else SIGNALS[name].learn(compared)
        scores = screened.scores[name] if name in DISTANCES else SIGNALS[name].score(compared, kept)
        learned |= within(f"signals/{name}", kept | {"standard": standard(scores)})
    fusion = Fusion(network, chosen.bounds, learned, config)

    original, repaired, signals = fusion.examine(suspect.images)
    scores, answers = fusion.score(original, signals), original.argmax(1)
    outlying = tail.suspects(scores, answers, calibrating, USUAL * math.hypot(*config.signals.values()))
    calibrating = calibrating[~outlying[calibrating]]
    fusion.calibrate(scores[calibrating], statistic(original, bounded)[calibrating])

    record = recorded(
        suspect,
        config,
        chosen._replace(logits=bounded),
        fusion.calibration,
        fusion.decide(original, repaired, signals),
        calibrating,
        fitting_images=len(trusted),
        choosing_images=len(choosing),
        accuracy_repaired=percent(repaired.argmax(1) == suspect.labels),
        suspects=_suspicions(outlying, original, repaired, suspect.labels),
        uncovered=uncovered.nonzero()[:, 0].tolist(),
        unsampled=int((absent(suspect.labels, network.classes) & ~uncovered).sum()),
        distortions=strengths,
        filters=list(view.kept),
        student_share=share,
        accused=accused,
        watched=watch.nonzero()[:, 0].tolist(),
    )
    return Guard(network, chosen.bounds, fusion, record)


def _completed(known: Tensor, index: Tensor, suspect: Suspect, clip: Clip) -> Tensor:
    """The bounded logits of all the images, given those of some."""
    logits = known.new_empty(len(suspect.images), known.shape[1])
    missing = torch.ones_like(suspect.labels, dtype=torch.bool)
    logits[index], missing[index] = known, False
    logits[missing] = suspect.network.logits(suspect.images[missing], clip)
    return logits


def _triggers(learning: Suspect, config: RepairConfig) -> dict[str, Search]:
    """The triggers that a short search finds, where one class stands out. Unlearning any other only costs accuracy."""
    steps = config.steps_of_inversion
    searches = search(learning, GROUPS, steps, config.seed, config.precision) if steps else {}
    return {kind: each for kind, each in searches.items() if each.p_value <= STANDS_OUT}


def _suspicions(outlying: Tensor, original: Tensor, repaired: Tensor, labels: Tensor) -> list[Suspicion]:
    likelihood = torch.maximum(original.softmax(1), repaired.softmax(1)).gather(1, labels[:, None])[:, 0]
    answers = original.argmax(1)
    unlikely = (likelihood < SURE * min(10 / original.shape[1], 1)) & (answers != labels)
    rows = zip(outlying.tolist(), unlikely.tolist(), labels.tolist(), answers.tolist(), strict=True)
    return [
        Suspicion(index=index, reason="score" if far else "label", label=label, predicted=answer)
        for index, (far, wrong, label, answer) in enumerate(rows)
        if far or wrong
    ]
