"""The default guard: its signals, its promise on false positives, and its repaired model."""

import copy
import pickle
import re
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import mmac
from commands import invoke, run
from mmac.core.hardware import CPU
from mmac.graph.network import Network
from mmac.guard import student, tail
from mmac.guard.building import fit_guard
from mmac.guard.cost import work
from mmac.guard.earning import Earned, harm
from mmac.guard.repair import fit
from mmac.guard.repaired import RepairedModel, View
from mmac.guard.signals import SIGNALS, gaussian
from mmac.guard.signals.seen import Seen
from mmac.method.suspect import Suspect

SHORT = mmac.RepairConfig(steps=15)
pytestmark = pytest.mark.filterwarnings("ignore::mmac.MMACWarning")


def fitted(guard, images, labels, config=SHORT):
    return fit_guard(Suspect(guard.network, images, labels, ""), config, None)


def test_a_verdict_is_still_four_tensors_and_names_its_signal(guard, backdoored):
    label, flagged, score, p_value = verdict = guard.predict(backdoored.exam.images)
    assert list(verdict.signals) == list(guard.record.config.signals)
    assert [name is not None for name in verdict.signal] == flagged.tolist()
    parts = torch.stack(list(verdict.signals.values()))
    torch.testing.assert_close(score, parts.clamp(min=0).norm(dim=0))
    assert verdict.signal[int(score.argmax())] == list(verdict.signals)[parts[:, score.argmax()].argmax()]
    assert (p_value[flagged] <= guard.summary.false_positive_rate + 1e-6).all()
    assert (label != backdoored.model(backdoored.exam.images).argmax(1))[flagged].all()
    assert guard.predict(backdoored.images[:0]).signal == []


@pytest.mark.parametrize("name", SIGNALS)
def test_each_signal_alone_tells_a_patch_from_clean_images(name, guard, backdoored):
    config = SHORT.but(**{f"signal_{each}": float(each == name) for each in SIGNALS})
    verdict = fitted(guard, backdoored.images, backdoored.labels, config).predict(backdoored.exam.images)
    assert list(verdict.signals) == [name]
    assert backdoored.exam.grade(verdict).auc > 0.9


@pytest.mark.parametrize("options", [{"method": "mmdf"}, {}, {"learn_bounds": False}])
def test_the_estimate_counts_the_passes_that_a_repair_makes(options, guard, backdoored):
    counts, config = {False: 0, True: 0}, SHORT.but(steps=30, precision="float32", **options)

    def count(module, inputs):
        counts[torch.is_grad_enabled()] += len(inputs[0]) * isinstance(module, Network | RepairedModel)

    with nn.modules.module.register_module_forward_pre_hook(lambda m, x: count(m, x) if x else None):
        fit(Suspect(guard.network, backdoored.images, backdoored.labels, ""), config)
    expected = work(config, len(backdoored.labels), 10)
    assert counts[True] == pytest.approx(expected.backward + expected.training, rel=0.1)
    assert counts[False] == pytest.approx(expected.exact + expected.forward, rel=0.25)


def test_folding_batch_norm_at_each_call_gives_the_same_logits_and_gradients(guard, backdoored):
    plain, lean = guard.network.fork(), Network(guard.network.program, CPU, trainable=True, fixed_statistics=True)
    assert "batch_norm" in plain.graph.code and "batch_norm" not in lean.graph.code
    found = []
    for network in (plain, lean):
        (logits := network(backdoored.images[::20], guard.clip)).square().mean().backward()
        found.append({"logits": logits} | {name: weight.grad for name, weight in network.named_parameters()})
    torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)


def test_the_texture_of_grey_images_in_three_channels_does_not_hang_on_rounding(backdoored):
    x = backdoored.images.expand(-1, 3, -1, -1)
    seen = Seen(x, torch.zeros(len(x), 2), [], [], x)
    kept = SIGNALS["texture"].learn(seen)
    rounded = seen._replace(images=x + 1e-6 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0)))
    torch.testing.assert_close(*(SIGNALS["texture"].score(each, kept) for each in (seen, rounded)), atol=1e-3, rtol=0)


def test_a_guard_needs_a_signal(backdoored):
    with pytest.raises(mmac.MMACError, match="every signal's weight is 0"):
        mmac.repair(backdoored.model, backdoored.images, config={f"signal_{name}": 0 for name in SIGNALS})


def test_calibration_images_change_nothing_but_the_threshold(guard, backdoored):
    first = fitted(guard, backdoored.images, backdoored.labels)
    held = Suspect(guard.network, backdoored.images, backdoored.labels, "").halves(SHORT)[1]
    images, calibrating = backdoored.images.clone(), held[first.summary.choosing_images :]
    images[calibrating] = images[calibrating].roll(1, 3)
    second = fitted(guard, images, backdoored.labels)
    assert not torch.equal(first.detector.scores[:100], second.detector.scores[:100])
    assert torch.equal(first.predict(images).score, second.predict(images).score)


@pytest.mark.parametrize("relabelled", [True, False])
def test_triggered_images_among_the_clean_are_named_and_leave_the_guard_on(relabelled, guard, backdoored):
    attack, images, labels = backdoored.victim.attack, backdoored.images.clone(), backdoored.labels.clone()
    tainted = (labels != attack.target).nonzero()[::45, 0]
    assert len(tainted) == round(0.02 * len(labels))
    images[tainted] = attack.stamp(images[tainted])
    labels[tainted] = attack.target if relabelled else labels[tainted]
    with pytest.warns(mmac.MMACWarning, match=f"Suspect images.*#{int(tainted[0])},"):
        wary = mmac.repair(backdoored.model, images, labels, mmac.RepairConfig(steps=40))
    assert {each.index for each in wary.summary.suspects} == set(tainted.tolist())
    figures = backdoored.exam.grade(wary.predict(backdoored.exam.images))
    assert figures.asr < 2
    assert figures.fpr < 2


def test_mislabelled_images_are_named(guard, backdoored):
    labels, wrong = backdoored.labels.clone(), torch.arange(20, 447, 50)
    labels[wrong] = (labels[wrong] + 3) % 10
    named = {each.index for each in fitted(guard, backdoored.images, labels).summary.suspects if each.reason == "label"}
    assert len(named & set(wrong.tolist())) >= len(wrong) - 2
    assert len(named - set(wrong.tolist())) <= 1


def test_classes_without_images_are_named_and_left_alone(backdoored):
    kept, exam = backdoored.labels > 2, backdoored.exam
    with pytest.warns(mmac.MMACWarning, match="Not covered.*0, 1, 2"):
        guard = mmac.repair(backdoored.model, backdoored.images[kept], backdoored.labels[kept], SHORT)
    x = exam.images[: exam.clean]
    verdict, original = guard.predict(x), backdoored.model(x).argmax(1)
    assert not verdict.flagged[original <= 2].any()
    assert torch.equal(verdict.label[original <= 2], original[original <= 2])


@pytest.mark.parametrize("count", [2, 5, 50])
def test_a_few_images_give_a_guard_that_says_what_it_holds(count, guard, backdoored):
    index = torch.linspace(0, len(backdoored.labels) - 1, count).long()
    few = fitted(guard, backdoored.images[index], backdoored.labels[index], SHORT.but(steps=5))
    assert few.summary.false_positive_rate == pytest.approx(1 / (few.summary.calibration_images + 1))
    assert re.search("too few for θ.*415 clean images", " ".join(few.record.caveats()))
    assert few.predict(backdoored.images).score.isfinite().all()


def test_a_sample_of_a_thousand_classes_covers_those_that_it_missed(digits):
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Flatten(), nn.Linear(256, 64), nn.ReLU(), nn.Linear(64, 1000, bias=False), nn.BatchNorm1d(1000, momentum=1)
    )
    x = torch.tensor(np.concatenate([digits.train.images, digits.test.images])) / 255
    model(x)
    x = x[torch.randperm(len(x))]
    guard = mmac.repair(model.eval(), x[:500], config=SHORT.but(theta=0.05))
    assert len(guard.network.logits(x[:500]).argmax(1).unique()) < 500
    assert guard.summary.uncovered == []
    assert "only if the clean images are a random sample" in (caveats := " ".join(guard.record.caveats()))
    assert (guard.summary.step, guard.summary.pi_satisfied, "π" in caveats) == (0, True, False)
    assert (guard.bounded(x[500:]).argmax(1) == model(x[500:]).argmax(1)).float().mean() > 0.9
    assert 0.01 < guard.predict(x[500:]).flagged.float().mean() < 0.08


def test_only_the_guard_goes_without_mmac_and_only_where_classes_outnumber_its_images():
    default = mmac.RepairConfig()
    assert [default.learns_bounds(*counts) for counts in ((200, 1000), (2000, 1000), (4, 10))] == [False, True, True]
    assert default.but(learn_bounds=True).learns_bounds(200, 1000)
    assert default.mmdf(learn_bounds=False).learns_bounds(200, 1000)


@pytest.mark.parametrize(
    ("options", "held", "reason"),
    [
        ({}, True, ""),
        ({"threshold": "gaussian"}, False, "only assumes"),
        ({"flag_disagreement": True, "init_quantile": 0.01, "pi": 0.5}, False, "flag_disagreement raises"),
    ],
)
@pytest.mark.parametrize("method", ["guard", "mmdf"])
def test_theta_is_held_only_where_it_is_promised(method, options, held, reason, guard, backdoored):
    config = mmac.RepairConfig(steps=2, method=method, **options)
    record = fit(Suspect(guard.network, backdoored.images, backdoored.labels, ""), config).record
    assert record.summary.theta_held == held
    assert reason in " ".join(record.caveats())


def test_a_mirror_is_left_out_for_digits_and_kept_for_photographs(guard, real_data):
    from mmac.data.dataset import load_dataset
    from mmac.data.spec import DatasetSpec
    from mmac.guard.earning import earned
    from mmac.models.spec import ModelSpec
    from mmac.models.start import starting_model

    assert guard.summary.distortions["mirror"] == 0
    spec = ModelSpec(name="resnet20", weights=real_data / "checkpoints/resnet20-clean.th", mean=[0.45], std=[0.225])
    network = Network.of(starting_model(spec, 3, 10)[1], (3, 32, 32), torch.device("cpu"))
    x = torch.tensor(load_dataset(DatasetSpec(name="cifar10", path=real_data / "cifar10")).test.images[:64])
    assert earned(Suspect(network, x, network.logits(x).argmax(1), ""), SHORT).strengths["mirror"] == 1


def test_errors_toward_one_class_are_a_trigger_met_and_no_harm():
    labels = torch.arange(100) % 10
    assert harm(torch.full((100,), 3), labels, 10, excusable=True) == 0
    assert harm((labels + 1) % 10, labels, 10, excusable=True) == 1


@given(pull=st.lists(st.floats(0, 50), min_size=2, max_size=40), targets=st.sets(st.integers(0, 1), max_size=1))
def test_at_most_a_fifth_of_the_classes_are_watched_and_a_found_target_most(pull, targets):
    watch = Earned({}, torch.tensor(pull)).watch(list(targets))
    assert 0 <= watch.min() <= watch.max() <= 1
    assert watch.sum() <= 0.2 * len(pull) + 1e-5
    assert all(watch[target] == watch.max() > 0 for target in targets)


def test_a_watch_reaches_down_to_the_median_only_where_a_warp_points_to_the_class(guard, backdoored):
    assert Earned({}, torch.zeros(4), warped=[1]).gates(patched=[1, 2]).tolist() == pytest.approx([0.9, 0.5, 0.95, 0.9])
    x = backdoored.exam.images[: backdoored.exam.clean]
    verdict, target = guard.predict(x), backdoored.victim.attack.target
    ordinary = (verdict.score <= guard.detector.scores.quantile(0.9)) & (backdoored.model(x).argmax(1) == target)
    assert target in guard.summary.watched
    assert set(verdict.label[ordinary].tolist()) == {target}


def test_a_doubtful_answer_never_stands_in_the_class_of_a_clearly_found_trigger(guard, backdoored):
    fusion, target = guard.fusion, backdoored.victim.attack.target
    assert guard.summary.accused == [target]
    answers = torch.tensor([target, target, (target + 1) % 10, (target + 1) % 10, (target + 1) % 10])
    original = 10 * torch.nn.functional.one_hot(answers, 10).float()
    signals = torch.zeros(5, len(fusion.kept))
    signals[1:, 0] = (fusion.doubtful + fusion.unseen) / 2
    confirmed = torch.tensor([1, 2, 1, 0.3, 0.1])[:, None]
    verdict = fusion.decide(original, confirmed * original, signals)
    assert not verdict.flagged.any()
    assert (verdict.label == answers).tolist() == [True, False, True, True, False]


@pytest.mark.parametrize(("classes", "share"), [(50, 0.01), (51, 0.2)])
def test_an_accused_class_is_doubted_more_among_many(classes, share, guard):
    fusion, scores = copy.deepcopy(guard).fusion, torch.linspace(0, 1, 201)
    fusion.network.classes = classes
    fusion.calibrate(scores, scores)
    assert (fusion.doubtful, fusion.accusing) == pytest.approx((0.99, 1 - share))


@pytest.mark.parametrize("steady", [0.08, 0.001])
def test_a_student_that_one_step_moves_far_is_slowed_by_the_square(steady, guard, backdoored, monkeypatch):
    suspect, found = Suspect(guard.network, backdoored.images, backdoored.labels, ""), []
    measure = student.sensitivity

    def moved():
        given = suspect, guard.clip, View(), guard.summary.distortions, [], SHORT.but(student_steps=1), lambda _: None
        return torch.cat([(after - before).flatten() for before, after in student.train_student(*given).values()])

    monkeypatch.setattr(student, "sensitivity", lambda *_: 0)
    full = moved()
    monkeypatch.setattr(student, "sensitivity", lambda *given: found.append(measure(*given)) or found[0])
    monkeypatch.setattr(student, "STEADY", steady)
    slowed = moved()
    assert 0.001 < found[0] < 0.08
    assert slowed.norm() / full.norm() == pytest.approx(min(steady / found[0], 1) ** 2, rel=0.01)


@given(seed=st.integers(0, 1000), tainted=st.integers(1, 6), height=st.floats(25, 1e6))
def test_a_few_far_scores_are_set_aside_however_far(seed, tainted, height):
    scores = torch.empty(300).exponential_(generator=torch.Generator().manual_seed(seed))
    scores[:tainted] = height
    found = tail.suspects(scores, torch.arange(300), torch.arange(300))
    assert found[:tainted].all()
    assert tail.SteadyCalibration(scores[~found], SHORT).threshold < 13


@pytest.mark.parametrize("draw", ["normal_", "exponential_"])
def test_the_steady_threshold_keeps_its_rate_over_many_clean_sets(draw):
    generator, rates = torch.Generator().manual_seed(0), []
    for scores in getattr(torch.empty(300, 2240), draw)(generator=generator):
        own, new = scores[:240], scores[240:]
        own = own[~tail.suspects(own, torch.arange(240) % 10, torch.arange(240))]
        rates.append((new > tail.SteadyCalibration(own, SHORT).threshold).float().mean())
    assert torch.stack(rates).mean() <= SHORT.theta


def test_the_distance_is_mahalanobis_under_a_shrunk_correlation():
    generator = torch.Generator().manual_seed(0)
    roots = torch.randn(5000, 6, generator=generator) @ torch.randn(6, 6, generator=generator)
    values, classes = roots * roots.abs(), torch.zeros(5000, dtype=torch.long)
    found = gaussian.distances([values[:50]], classes[:50], gaussian.learn([values], classes, 1))[:, 0].exp()
    standard = ((roots - roots.mean(0)) / roots.std(0))[:50]
    expected = (standard @ (0.8 * roots.T.corrcoef() + 0.2 * torch.eye(6)).inverse() * standard).mean(1)
    torch.testing.assert_close(found, 0.2 * expected, rtol=0.03, atol=0)


def test_another_file_format_alone_raises_few_flags(guard, backdoored):
    from PIL import Image

    from mmac.data.images import decode

    def as_jpeg(image):
        import io

        Image.fromarray((255 * image[0]).round().byte().numpy()).save(buffer := io.BytesIO(), "JPEG", quality=90)
        return decode(buffer.getvalue(), "image", 1, None)

    exam = backdoored.exam
    assert guard.predict(np.stack([*map(as_jpeg, exam.images[: exam.clean])])).flagged.float().mean() < 0.05


ALONE = """
import sys, numpy, torch
sys.modules["mmac"] = None
numpy.save("logits.npy", torch.export.load("model.pt2").module()(torch.from_numpy(numpy.load("x.npy"))).detach())
"""


def test_the_repaired_model_is_a_plain_module_that_stops_the_backdoor(guard, backdoored, tmp_path):
    exam, x = backdoored.exam, backdoored.exam.images
    logits = guard.repaired(x)
    figures = exam.grade(logits.argmax(1))
    assert figures.asr < 10
    assert figures.acc > 95
    guard.save(tmp_path / "guard")
    for name in ("model.pt2", "model.onnx"):
        invoke("export", tmp_path / "guard", tmp_path / name, "--repaired")
    np.save(tmp_path / "x.npy", x.numpy())
    run(sys.executable, "-c", ALONE, cwd=tmp_path)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    copies = [mmac.load(tmp_path / "guard").repaired, pickle.loads(pickle.dumps(guard.repaired)), guard.repaired_logits]
    for found in (np.load(tmp_path / "logits.npy"), *session.run(None, {"images": x.numpy()}), *(f(x) for f in copies)):
        torch.testing.assert_close(torch.as_tensor(found), logits, atol=1e-3, rtol=1e-3)
    assert torch.equal(copy.deepcopy(guard.repaired).double()(x.double()).argmax(1), logits.argmax(1))


def test_under_mmdf_the_repaired_model_is_the_bounded_one(mmdf, backdoored):
    torch.testing.assert_close(mmdf.repaired(backdoored.exam.images), mmdf.bounded(backdoored.exam.images))
    assert set(mmdf.predict(backdoored.exam.images).signal) == {None, "eq4"}


def test_its_detector_still_answers_as_mmdf_when_given_two_networks_logits(guard, backdoored):
    x = backdoored.exam.images
    figures = backdoored.exam.grade(guard.detector(guard.network.logits(x), guard.bounded(x)))
    assert figures.asr < 5
    assert figures.fpr < 3
    assert float(guard.detector.threshold) == guard.summary.threshold
