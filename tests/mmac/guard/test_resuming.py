"""A repair that goes on from a checkpoint."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mmac
from mmac.core import checkpoints
from mmac.core.checkpoints import Checkpoints
from mmac.guard.repair import fit
from mmac.method.suspect import Suspect

CONFIGS = {
    "guard": mmac.RepairConfig(steps=6, maxima_every=4, inversion_steps=0),
    "mmdf": mmac.RepairConfig.mmdf(steps=9, maxima_every=3, maxima_on="both", offset_share=0.5, lambda_every=2),
    "published": mmac.RepairConfig.published(steps=5, maxima_every=3, maxima_steps=2, maxima_per_class=7),
}


@pytest.mark.parametrize("name", CONFIGS)
def test_it_gives_the_unbroken_result_and_takes_only_the_steps_that_were_left(name, mmdf, backdoored, monkeypatch):
    monkeypatch.setattr(checkpoints, "LONGEST", 0)
    steps, sent = [], []

    def repair(saved=None, send=None):
        suspect = Suspect(mmdf.network, backdoored.images[::4], backdoored.labels[::4], "")
        steps.clear()
        with suspect.checkpointed(Checkpoints(saved, send, shortest=0)):
            guard = fit(suspect, CONFIGS[name], lambda done, total: steps.append(done))
        return guard.bounds_file(), guard.record

    unbroken, all_steps = repair(send=lambda saved: sent.append((len(steps), saved))), list(steps)
    assert len(sent) > len(all_steps)

    @given(st.sampled_from(range(len(sent))))
    @settings(max_examples=5)
    def resumed(index):
        reported, saved = sent[index]  # a step's checkpoint comes just before its report
        assert repair(saved) == unbroken
        assert steps in (all_steps[reported:], all_steps[reported + 1 :])

    resumed()


def test_a_checkpoint_of_another_repair_is_not_used(mmdf, backdoored, monkeypatch):
    monkeypatch.setattr(checkpoints, "LONGEST", 0)

    def bounds(checkpoints, **changes):
        suspect = Suspect(mmdf.network, backdoored.images[::4], backdoored.labels[::4], "")
        with suspect.checkpointed(checkpoints):
            return fit(suspect, CONFIGS["mmdf"].but(**changes)).bounds_file()

    sent = []
    other = bounds(Checkpoints(send=sent.append, shortest=0), lr=0.1)
    assert bounds(Checkpoints(sent[-1])) == bounds(Checkpoints()) != other
