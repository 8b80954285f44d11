import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mmac
from mmac.guard.repair import fit
from mmac.method.maxima import margin, timetable
from mmac.method.offsets import Offsets


@pytest.mark.parametrize("size", [0.02, 0.1])
def test_an_offset_keeps_its_size_and_raises_its_class_on_images_that_it_never_met(size, suspect):
    network, unseen = suspect.network, suspect.images[200:]
    config = mmac.RepairConfig.mmdf(offset_size=size)
    found = Offsets(network, suspect.images[:200], suspect.labels[:200], config).ascend()
    assert found.square().mean((2, 3, 4)).sqrt().max() == pytest.approx(size, rel=1e-3)
    for own, offset in enumerate(found[-1]):
        classes = torch.full((len(unseen),), own)
        before, after = (margin(network.logits(x), classes) for x in (unseen, (unseen + offset).clamp(0, 1)))
        assert (after > before).float().mean() > 0.9


def test_the_classes_take_turns_on_images_of_other_classes(suspect):
    offsets = Offsets(suspect.network, suspect.images, suspect.labels, mmac.RepairConfig.mmdf())
    batches = offsets.batches(torch.zeros(2, 10, *suspect.network.shape), 7)
    images, classes = (torch.cat(parts) for parts in zip(*(next(batches) for _ in range(10)), strict=True))
    drawn = (images[:, None] == suspect.images).flatten(2).all(2).float().argmax(1)
    assert classes.bincount().tolist() == [7] * 10
    assert (suspect.labels[drawn] != classes).all()


@pytest.mark.parametrize(
    "changes", [{"near_share": 0}, {"maxima_patch": 3}, {"maxima_on": "bounded"}, {"max_classes": 5}]
)
def test_other_maxima_that_are_asked_for_get_the_whole_step(changes):
    assert timetable(mmac.RepairConfig.mmdf(), 10).carriers > 0
    assert timetable(mmac.RepairConfig.mmdf(**changes), 10).carriers == 0


def test_offsets_alone_lower_their_margins_and_no_weight_leaves_them_higher(suspect):
    config = mmac.RepairConfig.mmdf(offset_share=1, offset_size=0.1)
    images, classes = next(suspect.carriers(config, 200))
    weighed, not_weighed = (fit(suspect, config.but(offset_weight=weight)) for weight in (2, 0))
    assert margin(weighed.bounded(images), classes).relu().mean() < 0.8 * (
        margin(not_weighed.bounded(images), classes).relu().mean()
    )


@settings(derandomize=True, deadline=None)
@given(st.floats(0, 1), st.integers(1, 200), st.integers(1, 50), st.integers(2, 1000))
def test_offsets_share_a_step_and_never_enlarge_it(share, batch, per_class, classes):
    config = mmac.RepairConfig.mmdf(offset_share=share, maxima_batch=batch, maxima_per_class=per_class)
    table = timetable(config, classes)
    assert table.batch + table.carriers == batch
    assert (table.per_class > 0) == (table.batch > 0)
    assert table.per_class <= per_class
