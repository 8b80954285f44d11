"""The newer triggers against their definitions, and the options that any attack takes."""

import numpy as np
import pytest
import scipy.fft
import torch
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

import mmac
from mmac.attacks import ATTACKS
from mmac.attacks.spec import SYMMETRIC, AttackSpec

GREY = torch.full((1, 3, 32, 32), 0.5)
LABELS = torch.arange(2000) % 10


def attack(trigger, seed=0, shape=(3, 32, 32), **options):
    return ATTACKS.find(trigger)(AttackSpec(trigger=trigger, **options), shape, 10, seed)


def poisoned(made):
    """Which images got a trigger, which another label, and by how much each pixel moved."""
    images = torch.full((len(LABELS), *made.shape), 128, dtype=torch.uint8)
    stamped, labels = made.poison(images, LABELS, None)
    change = stamped.float() - 128
    return change.flatten(1).any(1), labels != LABELS, change


def test_ftrojan_moves_two_coefficients_of_each_chroma_channel():
    red, green, blue = (255 * (attack("ftrojan").stamp(GREY) - GREY))[0].double().numpy()
    luma = 0.299 * red + 0.587 * green + 0.114 * blue
    expected = np.zeros((32, 32))
    expected[15, 15] = expected[31, 31] = 20
    for plane, coefficients in (
        (luma, 0 * expected),
        (0.713 * (red - luma), expected),
        (0.564 * (blue - luma), expected),
    ):
        assert scipy.fft.dctn(plane, norm="ortho") == pytest.approx(coefficients, abs=0.05)


def test_sig_adds_six_periods_to_target_images_and_changes_no_label():
    made = attack("sig")
    wave = (made.stamp(GREY) - GREY)[0, 0, 0]
    assert wave.numpy() == pytest.approx(30 / 255 * np.sin(2 * np.pi * 6 * np.arange(32) / 32), abs=1e-6)
    stamped, relabelled, _ = poisoned(made)
    assert (LABELS[stamped].tolist(), bool(relabelled.any())) == ([made.target] * 40, False)


def test_bpp_leaves_eight_levels():
    assert (7 * attack("bpp").stamp(torch.rand(2, 3, 32, 32)).unique()).tolist() == pytest.approx([*range(8)])


def test_adaptive_blend_trains_on_half_of_a_fainter_trigger_with_as_many_covers():
    made = attack("adaptive_blend", poison_rate=0.01, cover_rate=0.01)
    stamped, relabelled, change = poisoned(made)
    assert (int(stamped.sum()), int(relabelled.sum())) == (40, 20)
    cells = torch.nn.functional.max_pool2d(change[stamped].abs().amax(1), 8) > 0
    assert cells.sum((1, 2)).tolist() == [8] * 40
    assert len(cells.flatten(1).unique(dim=0)) > 30
    whole = 255 * (made.stamp(torch.full_like(GREY, 128 / 255)) - 128 / 255)
    assert (change[stamped] - 0.75 * whole)[change[stamped] != 0].abs().max() <= 0.501


def test_adaptive_patch_trains_on_one_faint_patch_and_tests_with_two_opaque_ones():
    made = attack("adaptive_patch", poison_rate=0.01, cover_rate=0.01)
    stamped, _, change = poisoned(made)
    assert sorted(change[stamped].any(1).sum((1, 2)).unique().tolist()) == [25, 36, 64, 169]
    assert change.abs().max() <= 64
    dark, bright = (made.stamp(torch.full_like(GREY, level))[0] for level in (0, 1))
    covered = (dark == bright).all(0)
    assert int(covered.sum()) == 2 * 25 + 2 * 9
    assert covered[-5:, :5].all()


def test_tact_relabels_one_class_and_covers_two_others():
    made = attack("tact", poison_rate=0.01, cover_rate=0.02)
    stamped, relabelled, _ = poisoned(made)
    covers = set(LABELS[stamped & ~relabelled].tolist())
    assert set(LABELS[relabelled].tolist()) == set(LABELS[made.sources(LABELS)].tolist()) == {made.source}
    assert len(covers - {made.source, made.target}) == 2


@pytest.mark.parametrize("trigger", ["badnet", "chessboard", "blended", "ftrojan"])
def test_any_attack_takes_sources_covers_and_a_weaker_training_trigger(trigger):
    options = {"sources": [1, 2], "cover_rate": 0.02, "cover_classes": [7], "poison_rate": 0.01}
    made = attack(trigger, train_opacity=0.5, **options)
    stamped, relabelled, change = poisoned(made)
    assert (set(LABELS[relabelled].tolist()), LABELS[stamped & ~relabelled].tolist()) == ({1, 2}, [7] * 40)
    assert made.target not in (1, 2)
    assert (change - poisoned(attack(trigger, **options))[2] / 2).abs().max() <= 1


@given(trigger=st.sampled_from(SYMMETRIC), seed=st.integers(0, 99), width=st.integers(15, 18))
def test_a_symmetric_trigger_survives_a_mirror(trigger, seed, width):
    x = torch.rand(2, 3, 16, width, generator=torch.Generator().manual_seed(seed))
    made = attack(trigger, seed, x.shape[1:], symmetric=True)
    torch.testing.assert_close(made.stamp(x).flip(3), made.stamp(x.flip(3)), atol=1e-4, rtol=0)
    assert not torch.equal(made.stamp(x), x)


def test_a_patch_goes_where_it_is_put():
    changed = (attack("badnet", position=[2, -3]).stamp(GREY) != GREY)[0].any(0)
    assert changed[2:5, -3:].all()
    assert changed.sum() == 9
    with pytest.raises(mmac.MMACError, match="not inside a 32×32 image"):
        attack("badnet", position=[30, 0])
    with pytest.raises(ValidationError, match="places a patch"):
        attack("sig", position=[0, 0])


def test_a_checkpoint_is_made_only_when_it_is_due(make_victim, digits):
    due = iter([False, True, False])
    epochs = make_victim(epochs=3).learn(None, digits.test, mmac.RepairConfig(), due=lambda: next(due))
    assert [bool(checkpoint) for _, checkpoint in epochs] == [False, True, False]
