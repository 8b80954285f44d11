import io
import zipfile

import numpy as np
import pytest
import safetensors.torch
import torch
import torchvision

import mmac
from mmac.graph.tracing import fingerprint
from mmac.models.build import architecture
from mmac.models.spec import ModelSpec
from mmac.models.user import open_named
from mmac.models.weights import NESTS


def opened(path, name="small_cnn"):
    return open_named(ModelSpec(name=name), path, None, allow_pickle=False)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


FORMS = {
    "bare": lambda state: state,
    **{nest: lambda state, nest=nest: {nest: state, "epoch": 3, "best": np.float64(0.9)} for nest in NESTS},
    **{
        p: lambda state, p=p: {p + k: v for k, v in state.items()}
        for p in ("module.", "_orig_mod.", "module._orig_mod.")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_state_dicts(form, backdoored, tmp_path):
    torch.save(FORMS[form](backdoored.model.state_dict()), tmp_path / "w.pth")
    found = opened(tmp_path / "w.pth")
    assert (fingerprint(found.model), found.channels) == (fingerprint(backdoored.model), 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_safetensors_in_any_precision(dtype, backdoored, tmp_path):
    state = {k: v.to(dtype).contiguous() if v.ndim else v for k, v in backdoored.model.state_dict().items()}
    safetensors.torch.save_file(state, tmp_path / "w.bin")
    weight = opened(tmp_path / "w.bin").model[0].weight
    assert weight.dtype == torch.float32
    assert torch.equal(weight, state["0.weight"].float())


def test_tensors_saved_on_cuda(backdoored, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:7")
        torch.save(backdoored.model.state_dict(), tmp_path / "w.pt")
    assert b"cuda:7" in (tmp_path / "w.pt").read_bytes()
    assert fingerprint(opened(tmp_path / "w.pt").model) == fingerprint(backdoored.model)


def test_backdoorbench_result_written_with_numpy_1(tmp_path):
    model = architecture(ModelSpec(name="preact_resnet18"), 3, 43)
    arrays = {
        "poison_indicator": np.zeros(5),
        "bd_data_container": {"data_dict": {np.int64(1): {"other_info": [np.int64(2)]}}},
    }
    torch.save(
        {"model_name": "preactresnet18", "num_classes": 43, "model": model.state_dict(), "bd_train": arrays},
        buffer := io.BytesIO(),
    )
    with zipfile.ZipFile(buffer) as new, zipfile.ZipFile(tmp_path / "attack_result.pt", "w") as old:
        for name in new.namelist():
            content = new.read(name)
            old.writestr(name, content.replace(b"numpy._core", b"numpy.core") if name.endswith(".pkl") else content)
    assert {"conv1.weight", "layer2.0.shortcut.0.weight", "layer4.1.bn2.bias", "linear.bias"} < set(model.state_dict())
    assert fingerprint(opened(tmp_path / "attack_result.pt", "PreActResNet18").model) == fingerprint(model)


@pytest.mark.parametrize("name", ["torchvision:resnet18", "timm:resnet18"])
def test_a_librarys_model_takes_its_classes_from_the_checkpoint(name, tmp_path):
    torch.save((model := torchvision.models.resnet18(num_classes=5)).state_dict(), tmp_path / "w.pt")
    assert fingerprint(opened(tmp_path / "w.pt", name).model) == fingerprint(model)


def test_a_pickled_module_needs_the_flag(backdoored, repair_command, tmp_path):
    torch.save(backdoored.model, tmp_path / "whole.pt")
    assert "--allow-pickle" in repair_command(weights=tmp_path / "whole.pt", code=2)
    assert "Saved" in repair_command("--allow-pickle", weights=tmp_path / "whole.pt", model=None)


def test_a_hostile_checkpoint_runs_nothing(repair_command, tmp_path):
    torch.save({"model": Payload(tmp_path / "ran")}, tmp_path / "w.pt")
    repair_command(weights=tmp_path / "w.pt", code=2)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("dynamic", [True, False])
def test_a_pt2_file_works_alone_and_its_pickles_are_not_read(dynamic, backdoored, repair_command, tmp_path):
    shapes = ({0: torch.export.Dim.DYNAMIC},) if dynamic else None
    program = torch.export.export(backdoored.model, (backdoored.images[:4].clone(),), dynamic_shapes=shapes)
    torch.export.save(program, buffer := io.BytesIO())
    torch.save(Payload(tmp_path / "ran"), payload := io.BytesIO())
    with zipfile.ZipFile(buffer) as plain, zipfile.ZipFile(tmp_path / "m.pt2", "w") as hostile:
        assert any("sample_inputs" in name for name in plain.namelist())
        for name in plain.namelist():
            hostile.writestr(name, payload.getvalue() if "sample_inputs" in name else plain.read(name))
    repair_command(model=tmp_path / "m.pt2", weights=None)
    assert not (tmp_path / "ran").exists()
    torch.testing.assert_close(
        mmac.load(tmp_path / "guard").network.logits(backdoored.images),
        backdoored.model(backdoored.images),
        atol=1e-4,
        rtol=1e-4,
    )


def test_mismatched_keys_are_named(backdoored, repair_command, tmp_path):
    state = dict(backdoored.model.state_dict())
    state["stem.weight"], state["3.weight"] = state.pop("1.weight"), torch.zeros(2, 2)
    torch.save(state, tmp_path / "w.pt")
    message = repair_command(weights=tmp_path / "w.pt", code=2)
    assert all(part in message for part in ("Missing: 1.weight", "Unexpected: stem.weight", "3.weight is [2, 2]"))


@pytest.mark.parametrize("content", [b"", b"version https://git-lfs", b"PK\x03\x04cut short"])
def test_a_file_that_is_no_checkpoint(content, repair_command, tmp_path):
    (tmp_path / "w.pt").write_bytes(content)
    assert "not a readable checkpoint" in repair_command(weights=tmp_path / "w.pt", code=2)
