"""Checkpoints whose weights were pruned, normalised, or given another head."""

import copy
import sys

import pytest
import torch
import torchvision
from torch import nn
from torch.nn.utils import parametrizations, prune

import mmac
from commands import run
from mmac.core.hardware import CPU
from mmac.graph.network import Network
from mmac.models.spec import ModelSpec
from mmac.models.user import open_named
from mmac.models.weights import load_state, stored_weights, weight_sets

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
STYLES = {
    "plain": lambda layer: layer,
    "pruned": lambda layer: prune.l1_unstructured(layer, "weight", 0.3),
    "old weight": nn.utils.weight_norm,
    "new weight": parametrizations.weight_norm,
    "old spectral": nn.utils.spectral_norm,
    "new spectral": parametrizations.spectral_norm,
}


def styled(style):
    return nn.Sequential(
        STYLES[style](nn.Conv2d(1, 4, 3, 2)), nn.ReLU(), nn.Flatten(), STYLES[style](nn.Linear(196, 10))
    )


@pytest.mark.parametrize(
    ("saved", "built"),
    [
        *((style, built) for style in list(STYLES)[1:] for built in ("plain", style)),
        ("old weight", "new weight"),
        ("new weight", "old weight"),
        ("old spectral", "new spectral"),
    ],
)
def test_weights_in_parts_give_the_same_model(saved, built, backdoored, tmp_path):
    torch.manual_seed(0)
    trained, model, x = styled(saved), styled(built), backdoored.images[:4]
    for parameter in trained.parameters():
        parameter.data *= 0.5 + torch.rand_like(parameter)
    trained(x)  # a step of spectral norm's iteration
    torch.save({"model": trained.state_dict()}, path := tmp_path / "w.pt")
    load_state(model, stored_weights(path, model), path)
    torch.testing.assert_close(Network.of(model, (1, 16, 16), CPU).logits(x), trained.eval()(x), atol=1e-4, rtol=1e-4)


def test_a_head_behind_a_dropout_is_taken_and_a_deeper_one_is_shown_how_to_build(tmp_path):
    model, spec = torchvision.models.shufflenet_v2_x0_5(), ModelSpec(name="torchvision:shufflenet_v2_x0_5")
    model.fc = nn.Sequential(nn.Dropout(), nn.Linear(1024, 3))
    torch.save(model.state_dict(), tmp_path / "w.pt")
    found = open_named(spec, tmp_path / "w.pt", None, False)
    assert torch.equal(found.model.fc.weight, model.fc[1].weight)
    assert "Took fc.1" in found.notes[0]
    model.fc = nn.Sequential(nn.Linear(1024, 8), nn.ReLU(), nn.Linear(8, 3))
    torch.save(model.state_dict(), tmp_path / "w.pt")
    with pytest.raises(
        mmac.MMACError, match=r"model\.fc = nn\.Sequential\(nn\.Linear\(1024, 8\), \.\.\., nn\.Linear\(8, 3"
    ):
        open_named(spec, tmp_path / "w.pt", None, False)


def test_a_nested_model_is_one_set_of_weights(backdoored):
    model = nn.Sequential(nn.AvgPool2d(1), copy.deepcopy(backdoored.model))
    assert list(weight_sets(model.state_dict(), model)) == [""]


def test_a_strided_pointwise_convolution_of_few_channels_can_be_trained():
    program = """
import torch
from mmac.graph.network import Network
for channels, stride in ((3, 2), (6, 3), (12, 2)):
    layers = torch.nn.Conv2d(channels, 16, 1, stride), torch.nn.ReLU(), torch.nn.Flatten()
    network = Network.of(torch.nn.Sequential(*layers), (channels, 31, 32), torch.device("cpu")).fork()
    for count in (2, 17, 32):
        network(torch.rand(count, channels, 31, 32, requires_grad=True)).sum().backward()
print("whole")
"""
    assert run(sys.executable, "-c", program, env={"OMP_NUM_THREADS": "1"}).endswith("whole\n")
