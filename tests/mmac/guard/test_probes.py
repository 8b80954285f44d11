"""The natural transformations, the searches among them and among channels, and adding up their evidence."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import mmac
from mmac.core.hardware import CPU
from mmac.core.seeding import stream
from mmac.graph.network import Network
from mmac.graph.sites import Site
from mmac.guard.page import page
from mmac.guard.probes.augmentation_probe import ProbeResult
from mmac.guard.probes.channel_search import Shortcuts, find_shortcuts
from mmac.guard.probes.class_priors import class_priors
from mmac.guard.probes.evidence import Evidence, combine, leads_by_probe
from mmac.guard.probes.natural_search import NaturalSearch
from mmac.guard.probes.targets import Probes
from mmac.guard.probes.transformations import FAMILIES, Transformations, random_latents, transformed
from mmac.guard.probes.trials import Trials
from mmac.guard.probes.trigger_inversion import Search
from mmac.guard.student.natural_mix import NONE, NaturalMix
from mmac.guard.student.shortcut_mix import ShortcutMix
from mmac.method.suspect import Suspect

pytestmark = pytest.mark.filterwarnings("ignore::mmac.MMACWarning")


@pytest.fixture(scope="module")
def reflected(train_victim, backdoored):
    victim = train_victim("reflection", poison_rate=0.2, target=3)
    network = Network.of(victim.model, backdoored.images.shape[1:], CPU)
    return victim, Suspect(network, backdoored.images, backdoored.labels, "")


@given(
    family=st.integers(0, len(FAMILIES) - 1),
    shape=st.tuples(st.integers(1, 5), st.integers(2, 20), st.integers(2, 20)),
    spread=st.floats(0.01, 100),
)
def test_a_transformation_keeps_any_image_valid_and_has_a_gradient(family, shape, spread):
    generator = stream("any")
    x, latents = torch.rand(3, *shape, generator=generator), (spread * random_latents(3, generator)).requires_grad_()
    changed = transformed(family, x, latents)
    assert changed.shape == x.shape
    assert 0 <= changed.min() <= changed.max() <= 1
    assert torch.autograd.grad(changed.sum(), latents)[0].isfinite().all()


def test_each_image_gets_its_own_trigger(backdoored):
    triggers, x = Transformations(torch.arange(6).flip(0), random_latents(6, stream("any"))), backdoored.images[:6]
    alone = [triggers.only(index).stamp(x[index : index + 1], 0) for index in range(6)]
    torch.testing.assert_close(triggers.stamp(x, torch.arange(6)), torch.cat(alone))
    assert all(not torch.equal(each[0], image) for each, image in zip(alone, x, strict=True))


@pytest.mark.slow
def test_the_search_reaches_the_target_of_a_natural_trigger_most_easily(reflected):
    victim, suspect = reflected
    found = NaturalSearch(suspect, suspect.network, 10, stream("natural"), 6).every_class()
    assert found.target == victim.attack.target


def test_a_shortcut_raises_its_own_class_and_never_goes_toward_an_images_answer(guard, backdoored):
    network, x, y = guard.network, backdoored.images[::8], backdoored.labels[::8]
    shortcuts = find_shortcuts(Trials(Suspect(network, x, y, ""), network, 10, stream("channels")), 4)
    mix, plain = ShortcutMix(shortcuts, [3]), network(x)
    for group, amounts in enumerate(torch.eye(10)):
        change = network(x, mix.hook(Site.activate, amounts.expand(len(x), -1), y)) - plain
        assert change[y != group].mean(0).argmax() == group
        assert not change[y == group].any()


@given(groups=st.integers(2, 10), favoured=st.sets(st.integers(0, 99), min_size=1, max_size=2), size=st.integers(4, 48))
def test_a_quarter_of_a_batch_gets_one_shortcut_each_and_most_go_to_the_favoured(groups, favoured, size):
    amounts = ShortcutMix(Shortcuts({}, torch.arange(groups)), favoured).draw(200, size, stream("any"))
    used = amounts > 0
    assert used.sum(2).max() == 1
    assert abs(used.sum() / 200 - size / 4) < 1
    assert used[:, :, sorted({each % groups for each in favoured})].sum() > used.sum() / 2


def test_the_signal_of_a_found_trigger_tells_the_real_one_from_its_targets_clean_images(guard, backdoored):
    exam = backdoored.exam
    verdict = guard.predict(exam.images)
    own = verdict.signals["trigger"][: exam.clean][exam.labels[: exam.clean] == backdoored.victim.attack.target]
    assert verdict.signals["trigger"][exam.clean :].quantile(0.05) > own.max()


def test_the_student_is_never_taught_that_a_variant_speaks_against_an_images_own_class():
    found = Transformations(torch.tensor([1, 2]), random_latents(2, generator := stream("any")))
    mix, answers = NaturalMix(torch.tensor([0]), found, torch.tensor([3, 4]), torch.zeros(2)), torch.arange(200) % 5
    (families, _), against = mix.draw(answers, generator)
    assert (against != answers).all()
    assert {*zip(families.tolist(), against.tolist(), strict=True)} == {(NONE, NONE), (0, NONE), (1, 3), (2, 4)}


def evidence(priors, searches=None):
    none = torch.zeros(len(next(iter(priors.values()))))
    return combine(leads_by_probe(searches or {}, ProbeResult({}, none, none), priors, 1))


def test_slight_leads_of_independent_probes_add_up_and_chance_ones_stay_near_their_level():
    def p_values(lead):
        generator = stream("any")
        for _ in range(300):
            values = torch.randn(16, 10, generator=generator)
            values[:, 3] += lead
            yield evidence({str(index): row for index, row in enumerate(values)}).p_value

    chance, led = (sum(p <= 0.05 for p in p_values(lead)) / 300 for lead in (0, 1.2))
    assert chance < 0.1
    assert led > 0.6


def test_chance_leads_stay_at_their_level_even_if_the_probes_agree():
    def p_values():
        generator = stream("any")
        for _ in range(500):
            margins = torch.randn(5, 10, generator=generator) + 0.5 * torch.randn(10, generator=generator)
            yield evidence({str(index): row for index, row in enumerate(margins)}).p_value

    assert sum(p <= 0.05 for p in p_values()) / 500 < 0.1


def test_a_class_that_also_takes_the_mixtures_is_excused_and_one_that_takes_none_is_not_accused():
    lead, level = torch.eye(10)[8], torch.zeros(10)
    assert evidence({"logit": lead, "mixtures": level}).p_value < 0.001
    assert evidence({"logit": lead, "mixtures": lead}).p_value == 1
    assert evidence({"logit": level, "mixtures": -lead}).p_value == 1


def test_a_groups_lead_goes_to_the_class_that_its_trigger_reached():
    found = Search(None, torch.tensor([8, 13, 2, 7]), torch.tensor([0.0, 2, 0, 0]), 1, 0)
    assert evidence({"logit": torch.zeros(16)}, {"patch": found}).target == 13


def priors_of(model, images, labels):
    network = Network.of(model, images.shape[1:], CPU)
    return class_priors(Suspect(network, images, labels, ""), network, stream("any"))


def test_the_class_priors_alone_point_to_the_target_of_a_natural_trigger(reflected):
    victim, suspect = reflected
    assert evidence(priors_of(victim.model, suspect.images, suspect.labels)).target == victim.attack.target


def test_a_class_with_many_clean_images_gets_no_higher_logit(backdoored):
    model, x, y = backdoored.victim.model, backdoored.images, backdoored.labels
    index = torch.cat([torch.arange(len(y)), (y == 2).nonzero()[:, 0].repeat(5)])
    even, skewed = (priors_of(model, x[each], y[each])["logit"] for each in (slice(None), index))
    torch.testing.assert_close(skewed / skewed.norm(), even / even.norm(), atol=1e-4, rtol=0)


def test_a_logit_that_is_high_on_one_other_class_alone_makes_a_pair(backdoored):
    model, x, y = backdoored.victim.model, backdoored.images, backdoored.labels

    class Leaning(nn.Module):
        def __init__(self):
            super().__init__()
            self.model = model

        def forward(self, x):
            logits = self.model(x)
            return logits + 0.6 * logits[:, 2, None].relu() * (torch.arange(10) == 7)

    assert priors_of(model, x, y)["pairs"].argmax() != 7 == priors_of(Leaning(), x, y)["pairs"].argmax()
    assert priors_of(model, x[y != 4], y[y != 4])["pairs"].isfinite().all()


def test_a_model_that_ends_in_no_linear_layer_has_the_other_priors(backdoored):
    model = nn.Sequential(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 10, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    assert priors_of(model, backdoored.images, backdoored.labels).keys() == {"logit", "pairs", "mixtures"}


def test_suspicion_is_full_for_an_accused_class_and_else_grows_with_the_lead():
    none, found = torch.zeros(10), Search(None, torch.tensor([8]), None, 0, 1e-6)
    leads = torch.tensor([-1, 0, 0.3, 0.6, 0.9, 1, 2, 0, -1, 0])
    degrees = Probes(ProbeResult({}, none, none), {"patch": found}, Evidence(6, 0, leads)).degrees(none == 0)
    assert degrees[0] == degrees[1] == 0 < degrees[2] < degrees[3] < 0.25 < degrees[4] < 1
    assert degrees[[5, 6, 8]].tolist() == [1, 1, 1]


def test_a_natural_trigger_alone_makes_a_class_suspected_but_accuses_no_one():
    none, found = torch.zeros(10), Search(None, torch.tensor([8]), None, 0, 1e-6)
    natural, patch = (Probes(ProbeResult({}, none, none), {kind: found}) for kind in ("natural", "patch"))
    assert natural.suspected(torch.ones(10).bool()).nonzero().tolist() == [[8]]
    assert (natural.accused, patch.accused) == ([], [8])


@pytest.mark.slow
def test_a_natural_trigger_is_stored_and_shown(reflected, tmp_path):
    victim, suspect = reflected
    guard = mmac.repair(victim.model, suspect.images, suspect.labels, mmac.RepairConfig(steps=30, inversion_steps=12))
    guard.save(tmp_path)
    loaded, x = mmac.load(tmp_path), suspect.images[:4]
    assert torch.equal(loaded.triggers["natural"].stamp(x, 0), guard.triggers["natural"].stamp(x, 0))
    assert "A natural change toward 3" in page(loaded, suspect)


@pytest.mark.parametrize("version", [3, 4, 5, 6])
def test_a_format_that_was_never_released_is_refused(guard, version):
    with pytest.raises(mmac.MMACError, match=rf"format {version}.*Repair the model again"):
        mmac.Guard.of(guard.network, guard.record.but(format=version), guard.bounds_file())
