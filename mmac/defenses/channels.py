"""A model's BatchNorm channels, for the defenses that scale or prune them."""

from bisect import bisect
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from mmac.core.seeding import stream
from mmac.defenses.base import NotApplicableError, Repair, Repaired
from mmac.defenses.case import Case
from mmac.graph.network import Network
from mmac.graph.sites import operator

HIGHEST = 0.9  # of the thresholds that ANP's and RNP's scripts try
NEEDED = 0.025  # the rise in clean cross-entropy from which a channel is spared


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
    In a narrow network the lowest masks also take in channels that the clean task needs. Half of the clean images
    find those, and the other half choose how many of the rest go. If none is `tried`, all the images choose.
    """

    threshold: float | None = Field(None, ge=0, le=1, description="by default, the highest that `tolerance` allows")
    tolerance: float = Field(3, ge=0, description="points of clean accuracy that pruning may cost")
    tried: int = Field(96, ge=0, description="channels of lowest mask, each of which is spared if it is needed")

    def learn_masks(self, case: Case, fork: Network, masks: Masks) -> str | None:
        """Optimise `masks`, which start at 1. It may return a remark for the results."""
        raise NotImplementedError

    def defend(self, case: Case) -> Repaired:
        fork, pruned, whole = (case.network.fork() for _ in range(3))
        names = [norm.scale for norm in norms(fork)]
        masks = Masks(sum(len(fork.get_parameter(name)) for name in names), fork.device)
        remark = self.learn_masks(case, fork, masks)
        if not masks.values.isfinite().all():
            raise FloatingPointError("the masks diverged (NaN); lower the rates")
        order = masks.order()[: int((masks.values <= (HIGHEST if self.threshold is None else self.threshold)).sum())]

        def without(channels: Tensor) -> Network:
            kept = torch.ones_like(masks.values).index_fill(0, channels, 0)
            pruned.load_state_dict(scaled(whole, names, kept), strict=False)
            return pruned

        if self.threshold is None:
            order = self._affordable(case, order, without)
        note = f"pruned {len(order)} of {len(masks.values)} channels"
        return Repaired(without(order).logits, f"{note}; {remark}" if remark else note)

    def _affordable(self, case: Case, order: Tensor, without: Callable[[Tensor], Network]) -> Tensor:
        trying, counting = torch.randperm(len(case.labels), generator=stream("pruning", case.seed)).tensor_split(2)
        trial, judge = (case.among(trying), case.among(counting)) if self.tried else (case, case)

        def loss(channels: Tensor) -> float:
            return float(F.cross_entropy(without(channels).logits(trial.images), trial.labels))

        chosen = order[:0]
        current = loss(chosen)
        for channel in order[: self.tried, None]:
            if (reached := loss(more := torch.cat([chosen, channel]))) <= current + NEEDED:
                chosen, current = more, reached
        order = torch.cat([chosen, order[self.tried :]])
        floor = judge.accuracy(judge.logits(judge.images)) - self.tolerance

        def too_many(count: int) -> bool:
            return judge.accuracy(without(order[:count]).logits(judge.images)) < floor

        return order[: bisect(range(1, len(order) + 1), False, key=too_many)]
