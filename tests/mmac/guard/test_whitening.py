"""The student's whitened steps."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import mmac
from mmac.core.hardware import CPU
from mmac.core.seeding import seeded, stream
from mmac.graph.layer_inputs import layer_inputs
from mmac.graph.network import Network
from mmac.graph.sites import Site
from mmac.guard.student import training
from mmac.guard.student.batches import distorted
from mmac.guard.student.model import InputFilter
from mmac.guard.student.whitening import DAMPING, WhitenedWeights, Whitening, whitenings


def trainable(network):
    return Network(network.program, CPU, trainable=True, fixed_statistics=True)


@given(st.integers(1, 20), st.integers(0, 99), st.sampled_from([1e-4, 1, 1e4]))
def test_a_narrow_layer_is_whitened_exactly_whatever_the_size_of_its_inputs(width, seed, size):
    generator = stream(seed)
    inputs = torch.randn(200, width, generator=generator) @ torch.randn(width, width, generator=generator) + 1
    moment = inputs.double().T @ inputs.double() / len(inputs)
    damping, whitening = DAMPING * moment.diagonal().mean(), Whitening.of(size * inputs)
    matrix = whitening.scale * whitening.apply_(torch.eye(width)).double()
    whitened = matrix.T @ (moment / damping + torch.eye(width)) @ matrix
    torch.testing.assert_close(whitened, torch.eye(width).double(), atol=1e-2, rtol=0)


@pytest.mark.parametrize("inputs", [torch.zeros(48, 9), torch.ones(48, 300), torch.ones(1, 5)], ids=["0", "1", "one"])
def test_inputs_that_never_vary_give_a_finite_step_that_is_no_longer(inputs):
    whitening, step = Whitening.of(inputs), torch.randn(3, inputs.shape[1], generator=stream("step"))
    assert 0 < (whitening.scale * whitening.apply_(step.clone())).norm() <= 1.001 * step.norm()


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.wide, self.norm = nn.Conv2d(1, 4, (3, 5), padding=(1, 2), bias=False), nn.BatchNorm2d(4)
        self.grouped, self.tokens, self.head = nn.Conv2d(4, 4, 3, groups=2), nn.Linear(4, 6), nn.Linear(6, 10)

    def forward(self, x):
        x = self.grouped(self.norm(self.wide(x)).relu())
        return self.head(F.gelu(self.tokens(x.flatten(2).transpose(1, 2))).mean(1))


@pytest.fixture
def mixed(backdoored):
    with seeded("mixed"):
        model = Mixed().eval()
    return model, trainable(Network.of(model, backdoored.images.shape[1:], CPU))


def test_the_sampled_rows_are_what_each_layer_multiplies_by_its_weight(mixed, backdoored):
    (model, network), x, outputs = mixed, backdoored.images[::150], {}
    for name in ("wide", "tokens", "head"):
        getattr(model, name).register_forward_hook(lambda _, __, y, name=name: outputs.update({name: y}))
    model(x)
    found = layer_inputs(network, x, Site.activate, 10_000, torch.full([len(x)], 0.5))
    assert [name.split(".")[-2] for name in found] == ["wide", "tokens", "head"]
    for (name, output), rows in zip(outputs.items(), found.values(), strict=True):
        layer, last = getattr(model, name), output.movedim(1, -1) if output.ndim == 4 else output
        torch.testing.assert_close(
            F.linear(rows, layer.weight.movedim(1, -1).flatten(1), layer.bias), last.flatten(0, -2)
        )


def test_the_whitening_does_not_depend_on_how_many_images_fit_in_a_pass(mixed, backdoored):
    found = []
    for mixed[1].chunk in (48, 5):
        each = whitenings(mixed[1], backdoored.images[::9][:48], Site.activate, stream("phases"))
        found.append({name: own.scale * own.apply_(torch.eye(len(own.directions))) for name, own in each.items()})
    torch.testing.assert_close(*found, atol=1e-4, rtol=0)


def test_the_variables_get_the_gradient_of_the_loss_that_their_weights_give(mixed, backdoored):
    network, x, y = mixed[1], backdoored.images[::9], backdoored.labels[::9]
    weights = dict(network.graph.named_parameters())
    trained = WhitenedWeights(weights, whitenings(network, x, Site.activate, stream("phases")))

    def loss():
        halves = zip(x.chunk(2), y.chunk(2), strict=True)
        return float(trained.differentiate(F.cross_entropy(network(part), labels) for part, labels in halves))

    before = loss()
    slope = float(sum(each.grad.square().sum() for each in trained.variables.values()))
    for each in trained.variables.values():
        each.detach().sub_(each.grad, alpha=0.001 / slope)
    trained.update()
    assert before - loss() == pytest.approx(0.001, rel=0.05)


def test_whitened_steps_bring_the_student_closer_to_the_original_than_as_many_plain_ones(guard, suspect, monkeypatch):
    def divergence():
        given = suspect, guard.clip, InputFilter(), guard.summary.distortions, [], mmac.RepairConfig(student_steps=30)
        weights = {name: after for name, (_, after) in training.train_student(*given, lambda _: None).items()}
        x = distorted(suspect.images, guard.summary.distortions, stream("unseen"))
        logits = Network(guard.network.program, CPU, weights=weights).logits(x, guard.clip)
        wanted = (guard.network.logits(suspect.images) / training.TEMPERATURE).softmax(1)
        return F.kl_div((logits / training.TEMPERATURE).log_softmax(1), wanted, reduction="batchmean")

    whitened = divergence()
    monkeypatch.setattr(training, "whitenings", lambda *_: {})
    assert whitened < 0.9 * divergence()
