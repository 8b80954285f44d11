import pytest
import torch
import torch.nn.functional as F
import torchvision
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from mmac.graph.network import Network
from mmac.graph.sites import Site
from mmac.method.bounds import Bounds, Clip, pack, unpack
from mmac.models.build import architecture
from mmac.models.spec import ModelSpec

CPU = torch.device("cpu")


class Hiding(nn.Module):
    """Every way of applying an activation that a search for modules would miss."""

    def __init__(self):
        super().__init__()
        self.convs = nn.ModuleList(nn.Conv2d(c, c + 1, 3, padding=1) for c in range(3, 10))
        self.norm, self.shared = nn.BatchNorm2d(4), nn.ReLU(inplace=True)
        self.mix, self.head = nn.Linear(10, 11), nn.Linear(11, 3)
        self.norm.running_mean.normal_()
        self.norm.running_var.uniform_(0.5, 2)

    def forward(self, x):
        x = self.shared(self.convs[1](self.shared(self.norm(self.convs[0](x)))))
        x = self.convs[3](F.relu(self.convs[2](x)))
        x.relu_()
        x = F.leaky_relu(self.convs[4](x), 0.1, inplace=True)
        x = self.convs[5](x)
        x = F.elu(self.convs[6](x * torch.sigmoid(x)))
        return self.head(F.gelu(self.mix(x.permute(0, 2, 3, 1))).mean((1, 2)))


def infinite(network):
    value = torch.full((sum(site.channels for site in network.sites),), torch.inf)
    return Clip(unpack(network.sites, pack(network.sites, -value, value)))


def test_hidden_activations_are_found_with_their_channels_and_sides():
    sites = Network.of(Hiding(), (3, 6, 5), CPU).sites
    assert [site.name for site in sites] == [
        "shared",
        "shared#2",
        "relu",
        "relu#2",
        "leaky_relu",
        "silu",
        "elu",
        "gelu",
    ]
    assert [site.channels for site in sites] == [4, 5, 6, 7, 8, 9, 10, 11]
    assert [site.two_sided for site in sites] == [False] * 4 + [True] * 4


@pytest.mark.parametrize(
    ("build", "side", "count"),
    [(Hiding, 8, 8), (torchvision.models.resnet18, 32, 17), (torchvision.models.mobilenet_v3_small, 32, 33)],
)
def test_infinite_bounds_reproduce_the_original_logits(build, side, count):
    torch.manual_seed(0)
    model, x = build(), torch.rand(7, 3, side, side)
    model(x)  # in training mode, so that BatchNorm has statistics to fold
    network = Network.of(model, x.shape[1:], CPU)
    assert len(network.sites) == count
    torch.testing.assert_close(network.logits(x, infinite(network)), model.eval()(x), atol=1e-4, rtol=1e-4)


def test_a_bounded_network_equals_one_written_by_hand():
    torch.manual_seed(0)
    first, second, head = nn.Conv2d(1, 2, 3), nn.Conv2d(2, 3, 3), nn.Linear(12, 2)
    model = nn.Sequential(first, nn.ReLU(), second, nn.LeakyReLU(0.5), nn.Flatten(), head)
    x, one, high, low = (
        torch.rand(5, 1, 6, 6),
        torch.tensor([0.05, 0.2]),
        torch.full((3,), 0.02),
        torch.full((3,), -0.01),
    )
    hidden = F.leaky_relu(second(first(x).relu().minimum(one.view(2, 1, 1))), 0.5).clamp(-0.01, 0.02)
    bounded = Network.of(model, (1, 6, 6), CPU).logits(x, Clip([Bounds(one), Bounds(high, low)]))
    torch.testing.assert_close(bounded, head(hidden.flatten(1)))
    assert not torch.allclose(bounded, model(x))


@given(
    seed=st.integers(0, 1000),
    axis=st.sampled_from([1, 3]),
    kind=st.sampled_from(["fused", "upper", "both"]),
    dtype=st.sampled_from([torch.float32, torch.bfloat16]),
)
def test_the_lean_clip_has_the_values_and_gradients_of_plain_operators(seed, axis, kind, dtype):
    torch.manual_seed(seed)
    site = Site(0, "site", (3, 4, 3), axis, two_sided=kind == "both", owes_relu=kind == "fused")
    # Odd sixteenths against whole eighths: exact in bfloat16, and never tied with a bound or with zero.
    x = ((2 * torch.randint(-16, 16, (2, 3, 4, 3)) + 1) / 16).to(dtype).requires_grad_()
    upper, lower = ((sign * torch.randint(1, 9, (3,)) / 8).requires_grad_() for sign in (1, -1))
    plain = (x.relu() if kind == "fused" else x).float().minimum(site.broadcast(upper))
    plain = plain.maximum(site.broadcast(lower)) if kind == "both" else plain
    lean = Clip([Bounds(upper, lower if kind == "both" else None)])(site, x).float()
    assert torch.equal(lean, plain)
    weights, leaves = torch.randint(-3, 4, x.shape).float(), [x, upper, lower][: 3 if kind == "both" else 2]
    torch.testing.assert_close(torch.autograd.grad(lean, leaves, weights), torch.autograd.grad(plain, leaves, weights))


@pytest.mark.parametrize("to_input", [False, True], ids=["to the bounds", "to the input too"])
@pytest.mark.parametrize("name", ["hiding", "resnet10_slim"])
def test_every_sites_gradients_are_those_of_autograd(name, to_input):
    torch.manual_seed(0)
    model = Hiding() if name == "hiding" else architecture(ModelSpec(name=name), 3, 3)
    network, x = Network.of(model, (3, 8, 8), CPU), torch.rand(6, 3, 8, 8).requires_grad_(to_input)
    bounds = []

    def tighten(site, y):
        """Bounds near each channel's mean, under those before them, so that they all bind."""
        y, axes = site.activate(y), [0, *site.other_axes]
        upper, lower = (y.mean(axes) + sign * (0.5 * y.std(axes) + 1e-7) for sign in (1, -1))
        bounds.append(Bounds(upper.requires_grad_(), lower.requires_grad_() if site.two_sided else None))
        return plain(site, y)

    def plain(site, y):
        upper, lower = bounds[site.index]
        y = (y.relu() if site.owes_relu else y).minimum(site.broadcast(upper))
        return y if lower is None else y.maximum(site.broadcast(lower))

    network.logits(x.detach(), tighten)
    leaves, weights = [x] * to_input + [t for pair in bounds for t in pair if t is not None], torch.randn(6, 3)
    lean, expected = (torch.autograd.grad(network(x, hook), leaves, weights) for hook in (Clip(bounds), plain))
    assert network.sites[0].owes_relu
    assert all(gradient.any() for gradient in expected), "a bound that never binds would prove nothing"
    torch.testing.assert_close(lean, expected, atol=1e-7, rtol=1e-4)
