"""A model's BatchNorm channels, for the defenses that scale or prune them."""

from bisect import bisect
from typing import NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from mmac.defenses.base import NotApplicableError, Repair, Repaired
from mmac.defenses.case import Case
from mmac.graph.network import Network
from mmac.graph.sites import operator

HIGHEST = 0.9  # of the thresholds that ANP's and RNP's scripts try


class Norm(NamedTuple):
    """The names of one BatchNorm's scale γ and shift β."""

    scale: str
    shift: str


def norms(fork: Network) -> list[Norm]:
    """A trainable network's BatchNorm layers, in the order of its modules."""
    found = {
        Norm(*(f"graph.{stored.target}" for stored in node.args[1:3]))
        for node in fork.graph.graph.nodes
        if operator(node) == "batch_norm" and all(getattr(a, "op", None) == "get_attr" for a in node.args[1:3])
    }
    if not found:
        raise NotApplicableError("the model has no BatchNorm")
    order = [f"graph.{name}" for name in fork.program.state_dict]
    return sorted(found, key=lambda norm: order.index(norm.scale))


def scaled(fork: Network, names: list[str], factors: Tensor) -> dict[str, Tensor]:
    """The named parameters times factors, one a channel, side by side. For `functional_call`."""
    parameters = [fork.get_parameter(name).detach() for name in names]
    parts = factors.split([len(parameter) for parameter in parameters])
    return {name: parameter * part for name, parameter, part in zip(names, parameters, parts, strict=True)}


class Masks:
    """A factor in [0, 1] for each channel's γ, to be optimised."""

    def __init__(self, count: int, device: torch.device) -> None:
        self.values = torch.ones(count, device=device, requires_grad=True)
        self._total = torch.zeros(count, device=device)

    def clamped(self) -> Tensor:
        """The factors for one step."""
        self._total += self.values.detach().clamp_(0, 1)
        return self.values

    def order(self) -> Tensor:
        """The channels from the lowest mask up. Of those that end at 0, the one that fell soonest is first."""
        by_history = self._total.argsort(stable=True)
        return by_history[self.values.detach().clamp(0, 1)[by_history].argsort(stable=True)]


class MaskPruning(Repair):
    """Learns a mask for each channel, and zeroes the original model's γ where it ends low.

    The authors of both such defenses name no threshold, and show the results of many. Here the clean set chooses.
    In a narrow network even the masks at 0 can be too many to prune, so the choice is of a number of channels.
    """

    threshold: float | None = Field(None, ge=0, le=1, description="by default, the highest that `tolerance` allows")
    tolerance: float = Field(3, ge=0, description="points of clean accuracy that pruning may cost")

    def learn_masks(self, case: Case, fork: Network, masks: Masks) -> None:
        """Optimise `masks`, which start at 1."""
        raise NotImplementedError

    def defend(self, case: Case) -> Repaired:
        fork, pruned, whole = (case.network.fork() for _ in range(3))
        names = [norm.scale for norm in norms(fork)]
        masks = Masks(sum(len(fork.get_parameter(name)) for name in names), fork.device)
        self.learn_masks(case, fork, masks)
        if not masks.values.isfinite().all():
            raise FloatingPointError("the masks diverged (NaN); lower the rates")
        ranks = masks.order().argsort()

        def prune(count: int) -> Network:
            pruned.load_state_dict(scaled(whole, names, ranks >= count), strict=False)
            return pruned

        count = int((masks.values <= (HIGHEST if self.threshold is None else self.threshold)).sum())
        if self.threshold is None:
            floor = case.accuracy(case.logits(case.images)) - self.tolerance
            count = bisect(
                range(1, count + 1), False, key=lambda n: case.accuracy(prune(n).logits(case.images)) < floor
            )
        return Repaired(prune(count).logits, f"pruned {count} of {len(ranks)} channels")
