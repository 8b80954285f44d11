import copy
import json
import sys

import numpy as np
import onnxruntime
import pytest
import torch
import torchvision

import mmac
from commands import invoke, run

WITHOUT_MMAC = """
import sys, numpy, torch
sys.modules["mmac"] = None
outputs = torch.export.load("guard.pt2").module()(torch.from_numpy(numpy.load("x.npy")))
numpy.savez("verdict.npz", *(output.numpy() for output in outputs))
"""


def assert_same(outputs, verdict, tolerance=1e-3):
    label, flagged, score, p_value = (torch.as_tensor(output) for output in outputs)
    assert torch.equal(label, verdict.label)
    assert torch.equal(flagged, verdict.flagged)
    torch.testing.assert_close(score, verdict.score, atol=tolerance, rtol=tolerance)
    assert p_value.shape == score.shape


def assert_agreement(guard, model, x, folder):
    """Saved, loaded both ways, and exported both ways, a guard gives the same verdicts on any batch size."""
    guard.save(folder)
    for name in ("guard.pt2", "guard.onnx"):
        invoke("export", folder, folder / name)
    session = onnxruntime.InferenceSession(folder / "guard.onnx", providers=["CPUExecutionProvider"])
    forms = [
        mmac.load(folder, model).predict,
        mmac.load(folder).predict,
        torch.export.load(folder / "guard.pt2").module(),
    ]
    for predict in [*forms, lambda batch: session.run(None, {"images": batch.numpy()})]:
        for batch in (x, x[:1]):
            assert_same(predict(batch), guard.predict(batch))


def test_a_saved_and_exported_guard_agrees_and_needs_no_mmac(guard, backdoored, tmp_path):
    x = backdoored.exam.images
    assert_agreement(guard, backdoored.model, x, tmp_path)
    assert list(mmac.load(tmp_path).bounds) == list(guard.bounds) == ["2", "5", "8"]
    np.save(tmp_path / "x.npy", x.numpy())
    run(sys.executable, "-c", WITHOUT_MMAC, cwd=tmp_path)
    outputs = list(np.load(tmp_path / "verdict.npz").values())
    assert_same(outputs, guard.predict(x))
    assert outputs[3] == pytest.approx(guard.predict(x).p_value.numpy(), abs=0.01)


@pytest.mark.slow
def test_two_sided_bounds_and_the_gaussian_null_export(make_victim, backdoored, tmp_path):
    victim = make_victim(activation="leaky_relu", epochs=3, poison_rate=0.1)
    config = mmac.RepairConfig(steps=20, threshold="gaussian", on_flag="reject", flag_disagreement=True)
    list(victim.learn(None, backdoored.clean, config))
    guard = mmac.repair(victim.model, backdoored.images, backdoored.labels, config)
    assert all((bounds.lower < 0).all() for bounds in guard.bounds.values())
    assert_agreement(guard, victim.model, backdoored.exam.images, tmp_path)


def test_a_guard_refuses_other_weights(guard, backdoored, tmp_path):
    guard.save(tmp_path)
    other = copy.deepcopy(backdoored.model)
    other[0].weight.data[0, 0, 0, 0] += 1e-4
    with pytest.raises(mmac.MMACError, match="fitted on other weights"):
        mmac.load(tmp_path, other)


def test_a_damaged_or_newer_guard_is_refused(guard, tmp_path):
    guard.save(tmp_path)
    (tmp_path / "bounds.safetensors").write_bytes((tmp_path / "bounds.safetensors").read_bytes()[:-4] + b"flip")
    with pytest.raises(mmac.MMACError, match="not the file that was saved"):
        mmac.load(tmp_path)
    (tmp_path / "guard.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(mmac.MMACError, match="Upgrade mmac"):
        mmac.load(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["resnet18", "vgg11_bn", "densenet121", "mobilenet_v3_small", "convnext_tiny", "vit_b_32"]
)
def test_torchvision_models(name, backdoored, tmp_path):
    torch.manual_seed(0)
    x = torch.nn.functional.interpolate(backdoored.exam.images[::7], 64).expand(-1, 3, -1, -1).contiguous()
    model = torchvision.models.get_model(name, num_classes=10, **({"image_size": 64} if "vit" in name else {}))
    with torch.no_grad():  # untrained, these models need help to give logits that depend on the image
        for key, parameter in model.named_parameters():
            if key.endswith(("layer_scale", "heads.head.weight")):
                parameter.normal_(0, 0.3)
        for norm in (m for m in model.modules() if isinstance(m, torch.nn.BatchNorm2d)):
            norm.momentum = 1.0
        model(x)
        labels = model.eval()(x[::2]).argmax(1)
    config = mmac.RepairConfig(steps=3, maxima_per_class=1, maxima_steps=1, theta=0.3, pi=0)
    guard = mmac.repair(model, x[::2], labels, config)
    assert 0 < guard.predict(x[1::2]).flagged.sum() < len(x[1::2])
    assert_agreement(guard, model, x[1::2], tmp_path)
