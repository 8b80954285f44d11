"""Running the original network and the student on images, and reading the signals off them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from mmac.core.checkpoints import State, under, within
from mmac.core.hardware import exact
from mmac.core.pixels import as_float
from mmac.graph.network import Network
from mmac.guard.fitted import nested_state
from mmac.guard.signals import SIGNALS
from mmac.guard.signals.activations import Activations, last_third, observe
from mmac.guard.signals.base import Signal
from mmac.guard.student.model import InputFilter, RepairedModel
from mmac.method.bounds import Bounds


class Scored(NamedTuple):
    """All that a rule knows of some images, with a row for each.

    Attributes:
        original: The original network's logits.
        repaired: The student's.
        signals: A column for each signal, weighted, in spreads above its clean median.
    """

    original: Tensor
    repaired: Tensor
    signals: Tensor

    @property
    def unusual(self) -> Tensor:
        """The signals together: the length of their positive parts, ‖max(signals, 0)‖."""
        return self.signals.clamp(min=0).square().sum(1).sqrt()

    def take(self, index: Tensor) -> "Scored":
        """Some of the rows."""
        return Scored(*(field[index] for field in self))


class Student(NamedTuple):
    """What turns the bounded network into the repaired one.

    Attributes:
        weights: Those that take the place of the original's, by name.
        view: The filters on its input.
        bias: What is added to each class's logit.
    """

    weights: Mapping[str, Tensor]
    view: InputFilter
    bias: Tensor


class Scorer(nn.Module):
    """The guard's networks and signals.

    Args:
        network: The original.
        bounds: Those of each of its sites.
        student: The repair.
        signals: Fitted and standardised, by name.
        weights: Of the signals, in the order of their columns.
    """

    def __init__(
        self,
        network: Network,
        bounds: Sequence[Bounds],
        student: Student,
        signals: Mapping[str, Signal],
        weights: Mapping[str, float],
    ) -> None:
        super().__init__()
        self.network, self.student, self.weights = network, student, dict(weights)
        retrained = Network(network.program, network.device, weights=student.weights)
        self.repaired = RepairedModel(retrained, bounds, student.view, student.bias)
        self.bounded = RepairedModel(network, bounds, InputFilter()) if "eq4" in weights else None
        self.signals = nn.ModuleDict(signals)

    @classmethod
    def loaded(cls, network: Network, bounds: Sequence[Bounds], state: State, weights: Mapping[str, float]) -> Self:
        """Rebuild one from its `state`."""
        student = Student(under("student", state), InputFilter().load(under("view", state)), state["bias"])
        signals = {name: SIGNALS[name]().load(under(f"signals/{name}", state)) for name in weights}
        return cls(network, bounds, student, signals, weights)

    def state(self) -> dict[str, Tensor]:
        """All that was fitted, besides the bounds."""
        weights, view, bias = self.student
        repair = within("student", weights) | within("view", view.state()) | {"bias": bias}
        return repair | within("signals", nested_state(self.signals))

    def observe(self, x: Tensor) -> Activations:
        """Run one batch of float images through the networks."""
        bounded = None if self.bounded is None else self.bounded(x)
        return observe(self.network, x, last_third(len(self.network.sites)), "variance" in self.weights)._replace(
            repaired=self.repaired(x), bounded=bounded
        )

    def score(self, activations: Activations) -> Scored:
        """Read the signals."""
        assert activations.repaired is not None
        columns = [weight * self.signals[name](activations) for name, weight in self.weights.items()]
        return Scored(activations.logits, activations.repaired, torch.stack(columns, 1))

    def forward(self, x: Tensor) -> Scored:
        return self.score(self.observe(x))

    @torch.no_grad()
    def examine(self, images: Tensor) -> Scored:
        """Score any number of images, bytes or floats, a piece at a time."""
        network, count = self.network, len(images)
        widths = network.classes, network.classes, len(self.weights)
        found = Scored(*(torch.empty(count, width, device=network.device) for width in widths))
        with exact(network.device), torch.inference_mode(network.device.type == "cpu"):
            for part, *outs in zip(*map(network.pieces, (images, *found)), strict=True) if count else ():
                for out, values in zip(outs, self(as_float(part.to(network.device))), strict=True):
                    out.copy_(values)
        return found
