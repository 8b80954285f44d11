"""The choice of bounds that satisfy π."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import mmac
from mmac.graph.network import Network
from mmac.guard.fit import select_bounds
from mmac.guard.fit.select_bounds import select_learned_bounds
from mmac.method.bounds import Clip, unpack
from mmac.method.suspect import Suspect


@pytest.fixture(scope="module")
def whole(mmdf, backdoored):
    return Suspect(mmdf.network, backdoored.images, backdoored.labels, "")


def choose(suspect, scales, pi):
    start = suspect.start(config := mmac.RepairConfig.mmdf(pi=pi, precision="float32"))
    iterates = {step: scale * start for step, scale in enumerate(scales)}
    return iterates, select_bounds._select(iterates, {}, suspect, config)


@settings(max_examples=25, deadline=None)
@given(st.lists(st.floats(0.01, 0.6), min_size=1, max_size=5), st.sampled_from([0.5, 0.9, 0.95, 1]))
def test_the_choice_is_that_of_trying_every_candidate_on_every_image(whole, scales, pi):
    iterates, chosen = choose(whole, scales, pi)
    kept = {}
    for step, factor in [(step, 1) for step in reversed(iterates)] + [
        (max(iterates), f) for f in select_bounds.WIDENINGS
    ]:
        logits = whole.network.logits(whole.images, Clip(unpack(whole.network.sites, iterates[step] * factor)))
        kept[step, factor] = (logits.argmax(1) == whole.labels)[whole.correct()].double().mean().item()
    expected = next((each for each in kept if kept[each] >= pi), max(kept, key=kept.get))
    assert (chosen.step, chosen.widened) == expected
    assert chosen.kept == pytest.approx(kept[expected])


def test_candidates_that_lose_the_same_images_are_ruled_out_on_those(whole):
    whole.start(mmac.RepairConfig.mmdf(precision="float32"))
    seen = []
    with whole.network.register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0]))):
        _, chosen = choose(whole, [5] + [0.01] * 10, 0.95)
    assert chosen.step == 0
    assert sum(seen) < 4 * len(whole.labels)  # of the 11 that trying each on all would take


def test_a_part_of_the_clean_set_has_its_logits_without_another_pass(whole):
    expected, seen = whole.network.logits(whole.images[[9, 3]]), []
    whole.correct()
    with whole.network.register_forward_pre_hook(lambda *call: seen.append(call)):
        part = whole.among(torch.tensor([3, 7, 9])).among(torch.tensor([2, 0]))
        torch.testing.assert_close(part.clean_logits(whole.network), expected)
    assert not seen


@pytest.mark.parametrize(("method", "satisfied"), [("guard", True), ("mmdf", False)])
def test_the_guard_opens_channels_that_its_few_images_left_silent(method, satisfied):
    model = nn.Sequential(nn.Flatten(), nn.ReLU(), nn.Linear(16, 16))  # a channel for each class
    model[2].load_state_dict({"weight": 10 * torch.eye(16), "bias": torch.arange(16) / 16})
    network = Network.of(model, (1, 4, 4), torch.device("cpu"))
    everything = Suspect(network, torch.eye(16).view(16, 1, 4, 4), torch.arange(16), "")
    config = mmac.RepairConfig(method=method, steps=2, init_quantile=1, threshold="gaussian")
    assert (select_learned_bounds(everything.among(torch.arange(4)), everything, config, None).kept == 1) == satisfied
