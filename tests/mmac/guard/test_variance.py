"""Reading the trace that poison leaves in BatchNorm's running variances."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.optim.swa_utils import update_bn

from mmac.core.hardware import CPU
from mmac.core.pixels import as_float
from mmac.core.seeding import stream
from mmac.graph.network import Network
from mmac.guard.probes.excitation import excitations
from mmac.guard.signals.activations import observe_all
from mmac.guard.signals.variance import ExcessVariance, explained_variances
from mmac.method.suspect import Suspect

HEADS = {
    "folded": lambda: [nn.Conv2d(8, 6, 3), nn.BatchNorm2d(6), nn.ReLU(inplace=True), nn.AdaptiveAvgPool2d(1)],
    "after its activation": lambda: [nn.Conv2d(8, 6, 3), nn.Tanh(), nn.BatchNorm2d(6), nn.AdaptiveAvgPool2d(1)],
    "flat": lambda: [nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(32, 6), nn.BatchNorm1d(6, 1e-9, affine=False)],
}


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("head", HEADS)
def test_the_images_that_the_statistics_came_from_have_all_of_the_running_variance(head, trainable, backdoored):
    torch.manual_seed(0)
    x = as_float(backdoored.images)
    model = nn.Sequential(nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), *HEADS[head](), nn.Flatten())
    for weight in model[4:].parameters():
        nn.init.normal_(weight)
    update_bn([x], model)
    network = Network.of(model.eval(), x.shape[1:], CPU)
    (variances,) = observe_all(network.fork() if trainable else network, x).variances
    torch.testing.assert_close(variances.mean(0), torch.ones(6), atol=0.02, rtol=0)


@given(seed=st.integers(0, 1000), commoner=st.floats(1, 10), wider=st.floats(0, 0.2))
def test_common_classes_and_augmentation_are_explained_and_a_backdoors_channel_is_not(seed, commoner, wider):
    by_class = torch.randn(10, 200, generator=stream("any", seed)).exp()
    shares = torch.tensor([commoner] + [1] * 9) / (commoner + 9)
    clean = (1 - wider) * by_class / (shares @ by_class)
    clean[:, 0] /= 2
    explained = torch.cat(explained_variances(clean.split(100, 1), torch.arange(10)))
    assert explained[0] < 0.7
    assert (explained[1:] - 1).abs().max() < 0.05


def test_the_excited_channels_raise_the_target(backdoored):
    network = Network.of(backdoored.victim.model, backdoored.images.shape[1:], CPU)
    rises = excitations(Suspect(network, backdoored.images, backdoored.labels, ""), network, stream("any"))
    assert [int(each.argmax()) for each in rises.values()] == 2 * [backdoored.victim.attack.target]


def test_a_model_without_running_statistics_has_neither_the_probes_nor_the_signal(backdoored):
    norm = nn.GroupNorm(2, 8)
    model = nn.Sequential(nn.Conv2d(1, 8, 3), norm, nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 10))
    network = Network.of(model, backdoored.images.shape[1:], CPU)
    activations = observe_all(network, backdoored.images)
    assert excitations(Suspect(network, backdoored.images, backdoored.labels, ""), network, stream("any")) == {}
    assert not ExcessVariance().fit(activations).score(activations).any()
