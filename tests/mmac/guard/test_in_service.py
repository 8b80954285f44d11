"""A guard after its repair: failing closed, staying the same, watching a stream, and being calibrated again."""

import pickle
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mmac
from commands import invoke
from mmac.core import files
from mmac.guard.decision.calibration import GuardVerdict, Verdict

pytestmark = pytest.mark.filterwarnings("ignore::mmac.MMACWarning")
BAD_PIXELS = [float("nan"), float("inf"), -float("inf"), 1e20, -1e20, 1.5]


def assert_equal(one, other):
    assert all(torch.equal(*fields) for fields in zip(one, other, strict=True))


def exported(guard, path, repaired=False):
    guard.export(path, repaired)
    if path.suffix == ".pt2":
        return torch.export.load(path).module()
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return lambda x: [torch.from_numpy(each) for each in session.run(None, {"images": x.numpy()})]


@pytest.mark.parametrize(("name", "suffix"), [("guard", "pt2"), ("guard", "onnx"), ("mmdf", "onnx")])
def test_an_export_rejects_an_image_with_one_bad_pixel_and_no_other(name, suffix, backdoored, request, tmp_path):
    guard, x = request.getfixturevalue(name), backdoored.exam.images[: len(BAD_PIXELS) + 3].clone()
    expected = guard.predict(x[-3:])
    x[:-3, 0, 5, 5] = torch.tensor(BAD_PIXELS)
    module = exported(guard, tmp_path / f"guard.{suffix}")
    with torch.autocast("cpu", torch.bfloat16):  # which must change nothing
        label, flagged, score, p_value = module(x)
    torch.testing.assert_close(score[-3:], expected.score, atol=1e-4, rtol=1e-4)
    assert label.tolist() == [-1] * len(BAD_PIXELS) + expected.label.tolist()
    assert flagged.tolist() == [True] * len(BAD_PIXELS) + expected.flagged.tolist()
    assert not p_value[:-3].any()


def test_an_exported_repair_clamps_bad_pixels(mmdf, backdoored, tmp_path):
    x = backdoored.exam.images[-len(BAD_PIXELS) :].clone()
    x[:, 0, 5, 5] = torch.tensor(BAD_PIXELS)
    logits = exported(mmdf, tmp_path / "repaired.pt2", repaired=True)(x)
    torch.testing.assert_close(logits, mmdf.repaired(x.nan_to_num(0).clamp(0, 1)), atol=1e-4, rtol=1e-4)


def test_a_score_that_is_no_number_is_rejected(guard, backdoored):
    scored = guard.scorer.examine(backdoored.images[:3])
    scored.signals[0, 0], scored.repaired[1] = torch.nan, torch.nan
    verdict = guard.decide(scored, guard.network.device)
    assert (verdict.label == -1).tolist() == verdict.flagged.tolist() == [True, True, False]


@pytest.mark.parametrize("name", ["guard", "mmdf"])
def test_a_callers_autocast_changes_nothing(name, backdoored, request):
    guard, x = request.getfixturevalue(name), backdoored.exam.images[::9]

    def outputs():
        return *guard.predict(x), guard.bounded(x), guard.repaired_logits(x), guard.repaired(x)

    plain = outputs()
    with torch.autocast("cpu", torch.bfloat16):
        assert_equal(outputs(), plain)


def test_nor_does_it_reach_a_repair(backdoored):
    def repaired():
        return mmac.repair(backdoored.model, backdoored.images[::4], config={"steps": 2}).bounds_file()

    plain = repaired()
    with torch.autocast("cpu", torch.bfloat16):
        assert repaired() == plain


@pytest.mark.parametrize("name", ["guard", "mmdf"])
def test_it_can_be_pickled(name, backdoored, request):
    guard, x = request.getfixturevalue(name), backdoored.exam.images[::9]
    assert_equal(pickle.loads(pickle.dumps(guard)).predict(x), guard.predict(x))


def test_other_constants_in_a_later_release_do_not_change_a_saved_guard(guard, backdoored, monkeypatch, tmp_path):
    x = (backdoored.exam.images + 0.05 * torch.rand(backdoored.exam.images.shape)).clamp(0, 1)
    expected = guard.predict(x)
    guard.save(tmp_path)
    modules = [module for name, module in sys.modules.items() if name.startswith("mmac.guard.")]
    owners = modules + [kind for module in modules for kind in vars(module).values() if isinstance(kind, type)]
    constants = {
        (owner, name): value
        for owner in owners
        for name, value in vars(owner).items()
        if name.isupper() and type(value) in (int, float) and name not in ("FORMAT", "REJECTED")
    }
    assert {"GAIN", "PLAINEST", "SILENT", "CEILING", "CONFIRMED"} <= {name for _, name in constants}
    for (owner, name), value in constants.items():
        monkeypatch.setattr(owner, name, type(value)(value / 2))
    assert_equal(mmac.load(tmp_path).predict(x), expected)


@pytest.mark.parametrize(
    "failure", [OSError(28, "No space left on device"), KeyboardInterrupt()], ids=["full", "killed"]
)
@pytest.mark.parametrize("step", range(5))
def test_a_save_that_is_cut_short_leaves_one_guard_whole(step, failure, guard, mmdf, monkeypatch, tmp_path):
    mmdf.save(tmp_path)
    steps, replace = iter(range(5)), files.Path.replace

    def failing(path, target):
        if next(steps) == step:
            raise failure
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(type(failure)):
        patch.setattr(files.Path, "replace", failing)
        guard.save(tmp_path)
    assert mmac.load(tmp_path).bounds_file() == (mmdf if step < 3 else guard).bounds_file()
    guard.save(tmp_path)
    assert len([*tmp_path.iterdir()]) == 3


def test_the_monitor_tells_an_attack_from_another_camera(guard, backdoored):
    exam, target = backdoored.exam, backdoored.victim.attack.target
    clean, triggered = exam.images[: exam.clean], exam.images[exam.clean :]
    assert guard.monitor().update(guard.predict(clean)).status == "normal"
    attacked = guard.monitor().update(guard.predict(torch.cat([clean, triggered[:60]])))
    assert (attacked.status, attacked.target) == ("attack", target)
    assert guard.monitor().update(guard.predict(other_camera(clean))).status == "shift"

    monitor = guard.monitor(window=len(clean))
    assert [monitor.update(guard.predict(x)).status for x in (clean, triggered, clean)] == [
        "normal",
        "attack",
        "normal",
    ]
    assert monitor.report().inputs == len(clean)


@given(seed=st.integers(0, 1000), count=st.integers(0, 5000))
def test_the_monitor_is_quiet_on_inputs_like_the_calibrations(seed, count, guard):
    generator, n = torch.Generator().manual_seed(seed), guard.summary.calibration_images
    own, new = torch.rand(n + count, generator=generator).split([n, count])
    labels, p_values = torch.randint(10, (count,), generator=generator), (1 + (own >= new[:, None]).sum(1)) / (n + 1)
    verdict = GuardVerdict.of(Verdict(labels, new > 1, new, p_values), {}, new.device)
    assert guard.monitor().update(verdict).status == "normal"


def other_camera(x):
    return (0.03 + 0.9 * x + 0.05 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))).clamp(0, 1)


@pytest.mark.parametrize("options", [{}, {"method": "mmdf"}, {"watch": 0.33}])
def test_calibrating_on_the_repairs_own_images_uses_none_that_it_learned_from(options, backdoored):
    guard = mmac.repair(backdoored.model, backdoored.images, backdoored.labels, {"steps": 5} | options)
    before = guard.bounds_file()
    again = mmac.calibrate(guard, backdoored.images, backdoored.labels, {"theta": 0.1})
    # MMDF does not learn from the images that the model gets wrong.
    assert 0 <= again.summary.calibration_images - guard.summary.calibration_images <= 10 * (guard.rule is None)
    assert again.summary.threshold < guard.summary.threshold
    assert guard.bounds_file() == before


def test_the_commands_warn_of_another_camera_and_calibrate_for_it(guard, backdoored, tmp_path):
    from typer.testing import CliRunner

    from mmac_ray.cli.commands import app

    exam, folder = backdoored.exam, tmp_path / "guard"
    guard.save(folder)
    np.savez(tmp_path / "clean.npz", images=other_camera(backdoored.images), labels=backdoored.labels)
    np.savez(tmp_path / "new.npz", images=other_camera(exam.images[: exam.clean]))

    def notes():
        return CliRunner().invoke(app, ["predict", str(folder), str(tmp_path / "new.npz")]).stderr

    assert "Run mmac calibrate" in notes()
    command = ("calibrate", folder, "--clean", tmp_path / "clean.npz")
    assert "steps needs a new repair" in invoke(*command, "--set", "steps=5", code=2)
    assert "Did you mean 'theta'" in invoke(*command, "--set", "thetta=5", code=2)
    assert f"from {len(backdoored.labels)} images" in invoke(*command, "--set", "max_changed=0.01")
    assert "answers changed" in notes()
    assert "Warning" not in notes()
    assert mmac.load(folder).summary.changed_rate <= 0.01
    assert (folder / "report.html").is_file()
