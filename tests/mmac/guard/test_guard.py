"""The default guard: its signals, and what it makes of the clean images that it is given."""

import io
import re

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import mmac
from mmac.data.images import decode
from mmac.graph.network import Network
from mmac.guard.fit.cost import work
from mmac.guard.fit.guard import fit_guard
from mmac.guard.repair import fit
from mmac.guard.signals import SIGNALS
from mmac.guard.signals.activations import Activations
from mmac.guard.signals.gaussian import TiedGaussian
from mmac.guard.student.model import RepairedModel
from mmac.method.maxima import margin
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
    confirmed = margin(guard.repaired_logits(backdoored.exam.images), verdict.original)
    doubt, (slope, most) = (1 - confirmed / guard.rule.confirmed).clamp(min=0), guard.rule.confidence
    confidence = (slope * margin(guard.network.logits(backdoored.exam.images), verdict.original)).minimum(most)
    again = 0.6 + 0.5 * verdict.signals["trigger"].clamp(min=0) + 1.2 * doubt.clamp(max=2)
    again = again * guard.rule.degrees[verdict.original]
    assert again.any()
    torch.testing.assert_close(
        score, guard.rule.weights @ parts.clamp(min=0) + 0.7 * doubt.clamp(max=1.5) + confidence + again
    )
    assert verdict.signal[int(score.argmax())] == list(verdict.signals)[parts[:, score.argmax()].argmax()]
    assert (p_value[flagged] <= guard.summary.false_positive_rate + 1e-6).all()
    assert torch.equal(label != backdoored.model(backdoored.exam.images).argmax(1), verdict.changed)
    assert guard.predict(backdoored.images[:0]).signal == []


@pytest.mark.parametrize("name", [name for name in SIGNALS if name != "trigger"])  # which may not stand alone
def test_each_signal_alone_tells_a_patch_from_clean_images(name, guard, backdoored):
    config = SHORT.but(**{f"signal_{each}": float(each == name) for each in SIGNALS})
    verdict = fitted(guard, backdoored.images, backdoored.labels, config).predict(backdoored.exam.images)
    assert list(verdict.signals) == [name]
    assert backdoored.exam.grade(verdict._replace(score=verdict.signals[name])).auc > 0.9


@pytest.mark.parametrize("options", [{"method": "mmdf"}, {}, {"learn_bounds": False}])
def test_the_estimate_counts_the_passes_that_a_repair_makes(options, suspect):
    counts, config = {False: 0, True: 0}, SHORT.but(steps=30, precision="float32", **options)

    def count(module, inputs):
        counts[torch.is_grad_enabled()] += len(inputs[0]) * isinstance(module, Network | RepairedModel)

    with nn.modules.module.register_module_forward_pre_hook(lambda m, x: count(m, x) if x else None):
        fit(suspect, config)
    expected = work(config, len(suspect.labels), 10)
    assert counts[True] == pytest.approx(expected.backward + expected.training, rel=0.1)
    assert counts[False] == pytest.approx(expected.exact + expected.forward, rel=0.25)


def test_the_texture_of_grey_images_in_three_channels_does_not_hang_on_rounding(backdoored):
    x = backdoored.images.expand(-1, 3, -1, -1)
    seen = Activations(x, torch.zeros(len(x), 2), [], [], x)
    signal = SIGNALS["texture"]().fit(seen)
    rounded = seen._replace(images=x + 1e-6 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0)))
    torch.testing.assert_close(*(signal.score(each) for each in (seen, rounded)), atol=1e-3, rtol=0)


def test_the_recorded_figures_are_those_of_the_bounds_on_every_image(guard, backdoored):
    right = guard.bounded(backdoored.images).argmax(1) == backdoored.labels
    assert guard.summary.accuracy_bounded == pytest.approx(100 * float(right.float().mean()))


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


def test_a_trigger_that_is_found_toward_a_class_without_images_is_still_stopped(guard, backdoored):
    kept, exam = backdoored.labels != backdoored.victim.attack.target, backdoored.exam
    partial = fitted(guard, backdoored.images[kept], backdoored.labels[kept], mmac.RepairConfig())
    assert partial.summary.uncovered == [backdoored.victim.attack.target]
    assert exam.grade(partial.predict(exam.images)).asr < 5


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


def test_a_mirror_is_left_out_for_digits_and_kept_for_photographs(guard, real_data):
    from mmac.data.dataset import load_dataset
    from mmac.data.spec import DatasetSpec
    from mmac.guard.probes.augmentation_probe import probe_augmentations
    from mmac.models.spec import ModelSpec
    from mmac.models.start import starting_model

    assert guard.summary.distortions["mirror"] == 0
    spec = ModelSpec(name="resnet20", weights=real_data / "checkpoints/resnet20-clean.th", mean=[0.45], std=[0.225])
    network = Network.of(starting_model(spec, 3, 10)[1], (3, 32, 32), torch.device("cpu"))
    x = torch.tensor(load_dataset(DatasetSpec(name="cifar10", path=real_data / "cifar10")).test.images[:64])
    assert probe_augmentations(Suspect(network, x, network.logits(x).argmax(1), ""), SHORT).strengths["mirror"] == 1


def test_the_distance_is_mahalanobis_under_a_shrunk_correlation():
    generator = torch.Generator().manual_seed(0)
    roots = torch.randn(5000, 6, generator=generator) @ torch.randn(6, 6, generator=generator)
    values, classes = roots * roots.abs(), torch.zeros(5000, dtype=torch.long)
    found = TiedGaussian().fit(values, classes).distance(values[:50], classes[:50])
    standard = ((roots - roots.mean(0)) / roots.std(0))[:50]
    expected = (standard @ (0.8 * roots.T.corrcoef() + 0.2 * torch.eye(6)).inverse() * standard).mean(1)
    torch.testing.assert_close(found, 0.2 * expected, rtol=0.03, atol=0)


def test_another_file_format_alone_raises_few_flags(guard, backdoored):
    def as_jpeg(image):
        Image.fromarray((255 * image[0]).round().byte().numpy()).save(buffer := io.BytesIO(), "JPEG", quality=90)
        return decode(buffer.getvalue(), "image", 1, None)

    exam = backdoored.exam
    assert guard.predict(np.stack([*map(as_jpeg, exam.images[: exam.clean])])).flagged.float().mean() < 0.05


def test_its_detector_still_answers_as_mmdf_when_given_two_networks_logits(guard, backdoored):
    """A conformal threshold promises a mean over splits of the clean images, so the FPR is that of three."""
    x, clean = backdoored.exam.images, (backdoored.model, backdoored.images, backdoored.labels)
    guards = [guard, *(mmac.repair(*clean, mmac.RepairConfig(seed=seed)) for seed in (1, 2))]
    figures = [backdoored.exam.grade(each.detector(each.network.logits(x), each.bounded(x))) for each in guards]
    assert max(each.asr for each in figures) < 5
    assert np.mean([each.fpr for each in figures]) < 3
    assert float(guard.detector.threshold) == guard.summary.threshold
