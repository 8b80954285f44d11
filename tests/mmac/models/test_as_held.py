"""Checkpoints and model code as training scripts leave them."""

import argparse
import copy
import dataclasses
import datetime
import pathlib
import sys
from collections import defaultdict

import numpy as np
import pytest
import torch
import torchvision
from torch import nn

import mmac
from commands import invoke, run
from mmac.cli.guesses import settled
from mmac.graph.tracing import fingerprint
from mmac.models.build import Normalised
from mmac.models.spec import ModelSpec
from mmac.models.user import open_named

BRIEF = ("--set", "method=mmdf")
NET = """
class Net(nn.Sequential):
    def __init__(self, classes, act="ReLU"):
        super().__init__(*small_cnn(1, classes, getattr(nn, act)))
"""
IMPORTS = "from torch import nn\nfrom mmac.models.small_cnn import small_cnn\n"


def opened(path, name="small_cnn", **options):
    return open_named(ModelSpec(name=name), path, None, False, **options)


def prefixed(prefix, state):
    return {prefix + name: tensor for name, tensor in state.items()}


@dataclasses.dataclass
class Options:
    out: pathlib.Path


class EasyDict(dict):
    pass


WRAPPED = {
    "Lightning": lambda s: {"state_dict": prefixed("model.", s) | {"criterion.weight": torch.ones(10)}, "epoch": 1},
    "wrappers in wrappers": lambda s: prefixed("module.net._orig_mod.backbone.", s),
    "dicts in dicts": lambda s: {
        "state": {"models": {"classifier": s}, "optimizer": {"state": {0: {"step": torch.ones(())}}}}
    },
    "DataParallel inside": lambda s: {name.replace(".", ".module.", 1): tensor for name, tensor in s.items()},
    "harmless objects": lambda s: {
        "model": s,
        "args": argparse.Namespace(out=pathlib.PureWindowsPath("C:/runs"), when=datetime.datetime(2020, 1, 1)),
        "more": [Options(pathlib.Path("runs")), defaultdict(list, loss=[np.float32(1)]), EasyDict(lr=1), range(3)],
        "loss": nn.CrossEntropyLoss,
    },
}


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("form", WRAPPED)
def test_weights_are_found_in_any_wrapping(form, zipped, backdoored, tmp_path):
    torch.save(WRAPPED[form](backdoored.model.state_dict()), tmp_path / "w.pt", _use_new_zipfile_serialization=zipped)
    found = opened(tmp_path / "w.pt")
    assert (fingerprint(found.model), found.notes) == (fingerprint(backdoored.model), ())


def test_nothing_beside_the_weights_is_ever_called(backdoored, tmp_path):
    class Calls:
        def __init__(self, *call):
            self.call = call

        def __reduce__(self):
            return self.call

    state, mark = backdoored.model.state_dict(), str(tmp_path / "ran.npy")
    torch.save({"model": state, "x": Calls(np.save, (mark, [1]))}, tmp_path / "w.pt")
    assert fingerprint(opened(tmp_path / "w.pt").model) == fingerprint(backdoored.model)
    torch.save({"model": state, "x": Calls(open, (mark, "w"))}, tmp_path / "w.pt")
    with pytest.raises(mmac.MMACError, match="can run any code"):
        opened(tmp_path / "w.pt")
    assert not (tmp_path / "ran.npy").exists()


AVERAGED = {
    "model_ema": lambda plain, model: {"model_ema": model.state_dict(), "model": plain},
    "swa": lambda plain, model: {
        "swa": prefixed("module.", model.state_dict()) | {"n_averaged": torch.tensor(3)},
        "net": plain,
    },
    "ema": lambda plain, model: plain | prefixed("ema.", dict(model.named_parameters())),
    "shadow_params": lambda plain, model: {
        "model": plain,
        "ema": {"shadow_params": [*model.parameters()], "decay": 0.9},
    },
}


@pytest.mark.parametrize("key", AVERAGED)
def test_averaged_weights_are_offered_and_can_be_taken(key, backdoored, tmp_path):
    averaged = copy.deepcopy(backdoored.model)
    averaged[0].weight.data *= 0.9
    torch.save(AVERAGED[key](backdoored.model.state_dict(), averaged), tmp_path / "w.pt")
    plain = opened(tmp_path / "w.pt")
    assert fingerprint(plain.model) == fingerprint(backdoored.model)
    offered = plain.notes[0].partition("--weights-key ")[2].removesuffix(".")
    for spelling in (offered, key):
        assert fingerprint(opened(tmp_path / "w.pt", key=spelling).model) == fingerprint(averaged)
    with pytest.raises(mmac.MMACError, match="no weights under 'other'"):
        opened(tmp_path / "w.pt", key="other")


@pytest.mark.parametrize("heads", [True, False])
def test_googlenet_with_or_without_its_auxiliary_heads_and_input_transform(heads, backdoored, tmp_path):
    torch.manual_seed(0)
    model = torchvision.models.GoogLeNet(1000, heads, transform_input=True, init_weights=False)
    model.fc, x = nn.Linear(1024, 10), backdoored.images[::28].expand(-1, 3, -1, -1)  # as fine-tuning leaves it
    for norm in (each for each in model.modules() if isinstance(each, nn.BatchNorm2d)):
        norm.momentum = 1.0
    model._forward(model._transform_input(x))
    torch.save(model.eval().state_dict(), tmp_path / "w.pt")
    found = opened(tmp_path / "w.pt", "torchvision:googlenet")
    found, notes = settled(found, lambda user: user.model, x, model(x).argmax(1), ())
    torch.testing.assert_close(found.model.eval()(x), model(x))
    assert "transform_input=True" in notes[0]


def test_a_class_that_takes_arguments(repair_command, tmp_path):
    (tmp_path / "net.py").write_text(IMPORTS + NET)
    assert "--arg classes=VALUE" in repair_command(model=f"{tmp_path}/net.py:Net", code=2)
    repair_command("--arg", "classes=10", "--arg", "act=ReLU", *BRIEF, model=f"{tmp_path}/net.py:Net")


@pytest.mark.parametrize("marked", [True, False], ids=["package", "namespace"])
@pytest.mark.parametrize("line", ["from ..layers import *", "from project{}.layers import *"])
def test_a_class_in_a_package_with_imports_of_its_own(line, marked, backdoored, tmp_path, monkeypatch):
    package = tmp_path / f"project{marked}"
    (package / "models").mkdir(parents=True)
    (package / "layers.py").write_text(IMPORTS)
    (package / "models/net.py").write_text(line.format(marked) + NET)
    for folder in (package, package / "models") if marked else ():
        (folder / "__init__.py").touch()
    monkeypatch.chdir(tmp_path.parent if marked else tmp_path)
    torch.save(backdoored.model.state_dict(), tmp_path / "w.pt")
    found = opened(tmp_path / "w.pt", f"{package}/models/net.py:Net", arguments={"classes": 10})
    assert fingerprint(found.model) == fingerprint(backdoored.model)


def test_a_whole_pickled_model_finds_its_class(backdoored, tmp_path):
    torch.save(backdoored.model.state_dict(), tmp_path / "w.pt")
    save = "m = Net(10); m.load_state_dict(torch.load('w.pt')); torch.save(m, '{}.pt')"
    script = f"if __name__ == '__main__':\n import torch; {save.format('main')}\n"
    script += f" from whole_net import Net; {save.format('module')}"
    (tmp_path / "whole_net.py").write_text(IMPORTS + NET + script)
    run(sys.executable, "whole_net.py", cwd=tmp_path)
    with pytest.raises(mmac.MMACError, match=r"--model file\.py:Class"):
        open_named(None, tmp_path / "main.pt", None, True)
    for name, spec in (("module.pt", None), ("main.pt", ModelSpec(name=f"{tmp_path}/whole_net.py:Net"))):
        assert fingerprint(open_named(spec, tmp_path / name, None, True).model) == fingerprint(backdoored.model)


@pytest.mark.filterwarnings("ignore")
def test_torchscript_and_onnx_are_told_what_to_bring(backdoored, repair_command, tmp_path):
    torch.jit.save(torch.jit.trace(backdoored.model, backdoored.images[:1]), tmp_path / "traced.pt")
    (tmp_path / "m.onnx").write_bytes(b"\x08\x08")
    for name, kind in (("traced.pt", "TorchScript"), ("m.onnx", "ONNX")):
        for options in ({"weights": tmp_path / name}, {"model": tmp_path / name, "weights": None}):
            assert f"{kind} model" in (message := repair_command(code=2, **options))
            assert "Bring the PyTorch model" in message


@pytest.mark.parametrize("normalised", [True, False])
def test_timm_with_weights_keeps_its_normalisation_unless_the_images_say_otherwise(normalised, backdoored, tmp_path):
    import timm

    torch.manual_seed(0)
    model, x = timm.create_model("test_resnet", num_classes=10), backdoored.images[::4].expand(-1, 3, -1, -1)
    stated = model.pretrained_cfg
    whole = Normalised(model, stated["mean"], stated["std"]) if normalised else model
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(30):
        optimizer.zero_grad()
        nn.functional.cross_entropy(whole(x), backdoored.labels[::4]).backward()
        optimizer.step()
    torch.save(model.state_dict(), tmp_path / "w.pt")
    np.savez(tmp_path / "clean.npz", images=x, labels=whole.eval()(x).argmax(1))
    options = ("--weights", tmp_path / "w.pt", "--clean", tmp_path / "clean.npz", "--out", tmp_path / "guard")
    assert "timm's normalisation" in invoke(
        "repair", "--model", "timm:test_resnet", *options, "--set", "steps=1", *BRIEF
    )
    torch.testing.assert_close(mmac.load(tmp_path / "guard").network.logits(x), whole(x), atol=1e-3, rtol=1e-3)


def test_a_name_on_the_hub_keeps_its_case():
    assert ModelSpec(name="TIMM:hf-hub:Owner/Net.A1").name == "timm:hf-hub:Owner/Net.A1"
