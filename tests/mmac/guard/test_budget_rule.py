"""The rule: the rates that it promises, where the budget goes, and what a verdict says of it."""

from itertools import product

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import mmac
from mmac.guard.decision.budget_rule import BudgetRule
from mmac.guard.decision.rule import CleanScores
from mmac.guard.decision.scorer import Scored
from mmac.guard.decision.thresholds import tail_threshold
from mmac.guard.probes.augmentation_probe import ProbeResult
from mmac.guard.probes.targets import Probes
from mmac.guard.repair import fit
from mmac.method.suspect import Suspect

CONFIG, CLASSES, COUNT = mmac.RepairConfig(), 10, 240
pytestmark = pytest.mark.filterwarnings("ignore::mmac.MMACWarning")

TAILS = {
    "light": lambda rng, classes: rng.normal(size=(len(classes), 5)),
    "heavy": lambda rng, classes: rng.standard_t(3, (len(classes), 5)),
    "a rare kind": lambda rng, c: rng.normal(size=(len(c), 5)) + 8 * (rng.random((len(c), 1)) < 0.01),
    "a hard class": lambda rng, c: rng.normal(size=(len(c), 5)) + 2 * (c[:, None] == 3),
    "a rare kind in one class": lambda rng, c: (
        rng.normal(size=(len(c), 5)) + 8 * ((rng.random(len(c)) < 0.1) & (c == 3))[:, None]
    ),
}


def drawn(rng, tails, count, student_margin=3):
    """Simulated clean images, of which the model gets nine in ten right."""
    answers = rng.integers(CLASSES, size=count)
    labels, logits = (answers + (rng.random(count) < 0.1)) % CLASSES, F.one_hot(torch.tensor(answers), CLASSES).float()
    student = logits * torch.tensor(rng.normal(student_margin, 2, (count, 1))).float()
    return Scored(logits, student, torch.tensor(TAILS[tails](rng, answers)).float()), torch.tensor(labels)


def calibrated(scored, labels, config=CONFIG, suspected=()):
    attraction = torch.tensor([float(c in suspected) for c in range(CLASSES)])
    probes = Probes(ProbeResult({}, attraction, attraction), {})
    rule = BudgetRule(config.but(signal_trigger=0, signal_variance=0)).fit(
        probes, torch.ones(CLASSES, dtype=torch.bool), 4
    )
    clean = CleanScores(scored, labels, scored.signals[:, 0], torch.arange(len(labels)))
    outliers = rule.calibrate(clean)
    return rule, outliers, rule.budget(clean, outliers)


def simulated(tails, config, suspected, sets=250):
    """For each clean set, the true rates and then the stated ones: of flags, of changes, and of changes in class 3."""
    rng, rates = np.random.default_rng(0), []
    for _ in range(sets):
        new, labels = drawn(rng, tails, 2000)
        right = new.original.argmax(1) == labels
        rule, outliers, budget = calibrated(*drawn(rng, tails, COUNT), config, suspected)
        verdict = rule(new)
        changed, excluded = (verdict.label != labels).float(), int(outliers.excluded.sum())
        true = [verdict.flagged.float().mean(), changed[right].mean(), changed[right & (labels == 3)].mean()]
        rates.append([*map(float, true), (1 + excluded) / (COUNT + 1), budget.overall, budget.by_class[3]])
    return np.array(rates).T


@pytest.mark.parametrize(("tails", "suspected"), list(product(list(TAILS)[:4], [(), (3,)])))
def test_the_chosen_rates_hold_over_many_clean_sets(tails, suspected):
    flags, changes, in_class, *_ = simulated(tails, CONFIG, suspected).mean(1)
    assert 0 < flags <= CONFIG.theta
    assert 0 < changes <= CONFIG.max_changed
    assert in_class <= CONFIG.max_class_changed


def test_a_rare_kind_that_looks_like_a_backdoor_costs_no_more_than_is_stated_or_than_was_chosen_if_it_is_kept():
    true, stated = simulated("a rare kind in one class", CONFIG, ()).mean(1).reshape(2, 3)
    assert stated[0] > CONFIG.theta
    assert (true <= stated).all()
    kept = simulated("a rare kind in one class", CONFIG.but(exclude_outliers=False), ()).mean(1)[:3]
    assert (kept <= [CONFIG.theta, CONFIG.max_changed, CONFIG.max_class_changed]).all()


def test_rejections_are_paid_for_from_the_budget():
    config = CONFIG.but(on_flag="reject", theta=0.01, max_changed=0.03)
    _, changes, in_class, _, stated, _ = simulated("heavy", config, (3,)).mean(1)
    assert changes <= stated <= config.max_changed
    assert in_class <= config.max_class_changed


def test_a_suspected_class_gets_more_of_the_budget():
    (_, _, plain, *_), (_, _, suspected, *_) = (simulated("light", CONFIG, each, 50).mean(1) for each in ((), (3,)))
    assert suspected > 5 * plain


def test_a_suspected_class_keeps_its_budget_even_if_the_student_happens_to_confirm_all_its_clean_images():
    rng = np.random.default_rng(0)
    (scored, labels), (new, true) = (drawn(rng, "light", count, student_margin=1.5) for count in (COUNT, 20_000))
    scored.repaired[scored.original.argmax(1) == 3, 3] = 10
    changed = calibrated(scored, labels, suspected=(3,))[0](new).label != true
    assert changed[(new.original.argmax(1) == 3) & (true == 3)].float().mean() <= CONFIG.max_class_changed


def test_doubt_of_a_suspected_class_does_not_shelter_a_trigger_that_the_other_signals_see():
    rng = np.random.default_rng(0)
    (scored, labels), (triggered, _) = (drawn(rng, "light", COUNT) for _ in range(2))
    scored.repaired[scored.original.argmax(1) == 3, 3] -= 50 * torch.rand(int((scored.original.argmax(1) == 3).sum()))
    triggered = triggered.take(triggered.original.argmax(1) == 3)
    triggered.signals[:, 1:] += 4
    assert (calibrated(scored, labels, suspected=(3,))[0](triggered).label != 3).all()


@given(seed=st.integers(0, 1000), count=st.integers(3, 60), budget=st.floats(0.02, 0.5), own=st.floats(0.02, 0.5))
def test_whichever_image_is_the_new_one_no_more_change_than_is_promised(seed, count, budget, own):
    config = CONFIG.but(max_changed=budget, max_class_changed=own, exclude_outliers=False)
    scored, _ = drawn(np.random.default_rng(seed), "heavy", count)
    labels, changed = scored.original.argmax(1), []
    for index in range(count):
        others = torch.arange(count) != index
        rule, _, promised = calibrated(scored.take(others), labels[others], config, (3,))
        changed.append(bool(rule(scored.take(~others)).label != labels[index]))
        assert promised.overall <= max(budget, 1 / count) + 1e-9
    assert sum(changed) <= max(budget * count, 1) + 1e-9
    for label, size in enumerate(labels.bincount().tolist()):
        assert torch.tensor(changed)[labels == label].sum() <= max(own * size, 1) + 1e-9


@given(seed=st.integers(0, 1000), tainted=st.integers(4, 8), height=st.floats(10, 1e5))
def test_triggered_images_in_the_target_class_set_no_threshold(seed, tainted, height):
    scored, labels = drawn(np.random.default_rng(seed), "light", COUNT)
    index = (scored.original.argmax(1) == 3).nonzero()[:tainted, 0]
    scored.signals[index], labels[index] = height, 3
    rule, outliers, budget = calibrated(scored, labels)
    assert outliers.excluded[index].all()
    assert rule(scored.take(index)).flagged.all()
    assert (rule(scored.take(index)).label != 3).all()
    assert budget.overall > CONFIG.max_changed


def test_the_estimated_tail_is_right_for_an_exponential():
    scores = torch.empty(20_000).exponential_(0.5, generator=torch.Generator().manual_seed(0))
    assert tail_threshold(scores, 0.001) == pytest.approx(2 * np.log(1000), rel=0.03)


def test_a_verdict_marks_each_changed_answer_and_reject_rejects_them_all(guard, backdoored):
    x = backdoored.exam.images
    verdict, original = guard.predict(x), backdoored.model(x).argmax(1)
    assert torch.equal(verdict.changed, verdict.label != original)
    options = {"on_flag": "reject", "theta": 0.005, "max_changed": 0.2}
    strict = mmac.calibrate(guard, backdoored.images, backdoored.labels, options).predict(x)
    assert (strict.changed & ~strict.flagged).any()
    assert torch.equal(strict.label, original.masked_fill(strict.changed | strict.flagged, -1))


def test_a_guard_states_its_budget_and_keeps_near_it(guard, backdoored):
    summary, exam = guard.summary, backdoored.exam
    assert 0 < summary.changed_rate <= CONFIG.max_changed
    assert max(summary.class_changed_rates) <= CONFIG.max_class_changed
    assert summary.budget_held
    figures = exam.figures(guard.predict(exam.images), backdoored.model(exam.images).argmax(1))
    assert figures["changed"] < 3
    assert figures["asr"] < 2


def test_near_copies_count_once_and_the_user_is_told(guard, backdoored):
    generator, exam = torch.Generator().manual_seed(0), backdoored.exam
    images, labels = (each[::9].repeat_interleave(10, 0) for each in (backdoored.images, backdoored.labels))
    frames = (0.95 * images + 0.004 * torch.randn(images.shape, generator=generator)).clamp(0, 1)
    suspect = Suspect(guard.network, frames, labels, "")
    learning, held = (set((each // 10).tolist()) for each in suspect.halves(CONFIG))
    assert not learning & held
    few = fit(suspect, CONFIG.but(steps=15))
    assert not few.summary.budget_held
    assert "Only 50 of the 500 clean images are distinct" in " ".join(few.record.caveats())
    assert exam.grade(few.predict(exam.images)).acc > exam.grade(backdoored.model(exam.images).argmax(1)).acc - 3


def test_options_that_do_nothing_are_named(backdoored):
    with pytest.warns(mmac.MMACWarning, match="do nothing under method=mmdf: watch, student_lr"):
        mmac.repair(backdoored.model, backdoored.images, config=CONFIG.mmdf(steps=1, watch=0.1, student_lr=0.1))
    assert CONFIG.but(watch=0.33, max_changed=0.1).unused_options() == ["max_changed"]
    assert CONFIG.unused_options() == CONFIG.published().unused_options() == []


@pytest.mark.parametrize("options", [{}, {"watch": 0.33}, {"doubt": 0.2}, {"method": "mmdf"}])
def test_a_configuration_keeps_its_rule_when_it_is_stored(options):
    config = mmac.RepairConfig(**options)
    for stored in (config.identity(), config.model_dump(mode="json")):
        again = mmac.RepairConfig.stored(stored)
        assert (again.uses_watch_rule, again.watch_options) == (config.uses_watch_rule, config.watch_options)
