"""Whitened steps for the student: short along the few directions in which a layer's inputs vary most, long elsewhere.

A layer's output moves most when its weights change along those directions, so they limit the rate of plain Adam. This
is the input's factor of K-FAC (Martens and Grosse, ICML 2015), at a low rank and estimated once.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from mmac.core.hardware import CPU, upload, without_autocast
from mmac.core.pixels import as_float
from mmac.core.seeding import seeded
from mmac.graph.layer_inputs import layer_inputs
from mmac.graph.network import Hook, Network

RANK = 48  # directions of each layer's inputs that are estimated
SAMPLE = 1024  # inputs that they are estimated from: patches of a convolution's, or tokens
DAMPING = 0.1  # times the inputs' mean variance, that is added to every direction's


class Whitening(NamedTuple):
    """Multiplies rows by (C + ε)^(-1/2) · √ε, for a layer whose inputs have the second moment C.

    Attributes:
        directions: The leading eigenvectors of C, as columns.
        removed: The same as rows, each times the share of a step along it that is taken away.
        scale: The factor along all other directions, which is left to the learning rate.
    """

    directions: Tensor
    removed: Tensor
    scale: float

    @classmethod
    def of(cls, inputs: Tensor) -> Self:
        """From a row for each input. The directions that are not estimated count as large as the last that is."""
        rows = inputs.cpu().float() / len(inputs) ** 0.5
        rank = max(min(RANK, len(rows) // 4, rows.shape[1]), 1)
        with seeded("whitening"), without_autocast(CPU):
            _, deviations, directions = torch.svd_lowrank(rows, rank)
        damping = DAMPING * rows.square().sum(0).mean() + 1e-20
        factors = (damping / (deviations.square() + damping)).sqrt()
        removed = (directions * (1 - factors / factors[-1])).T.contiguous()
        return cls(upload(directions, inputs.device), upload(removed, inputs.device), float(factors[-1]))

    def apply_(self, rows: Tensor) -> Tensor:
        """Whiten in place, but for `scale`."""
        return rows.addmm_(rows @ self.directions, self.removed, alpha=-1)


def whitenings(network: Network, images: Tensor, hook: Hook, generator: Generator) -> dict[str, Whitening]:
    """For each convolution and linear layer of a trainable network, by the name of its weight."""
    samples, phases = defaultdict[str, list[Tensor]](list), torch.rand(len(images), generator=generator)
    for piece, own in zip(network.pieces(images), network.pieces(phases), strict=True):
        for name, rows in layer_inputs(network, as_float(piece), hook, -(-SAMPLE // len(images)), own).items():
            samples[name].append(rows)
    return {name: Whitening.of(torch.cat(rows)) for name, rows in samples.items()}


class WhitenedWeights:
    """Writes each whitened layer's weight as W = W₀ + whitening(D), so that an optimiser can step on D.

    Attributes:
        starts: A copy of each weight as it was given, by name.
        variables: What the optimiser steps on, by name: D, or the weight itself if it has no whitening.
    """

    def __init__(self, weights: Mapping[str, Tensor], whitenings: Mapping[str, Whitening]) -> None:
        self._weights, self._whitenings = list(weights.values()), list(whitenings.values())
        self._rows = [_rows(weights[name]) for name in whitenings]
        self.starts = {name: weight.detach().clone() for name, weight in weights.items()}
        self._starts = [_rows(self.starts[name]) for name in whitenings]
        self._changes = [torch.zeros_like(rows) for rows in self._rows]
        self._gradients = [torch.zeros_like(weight) for weight in self._weights]
        self.variables = dict(weights) | dict(zip(whitenings, self._changes, strict=True))
        for (name, variable), gradient in zip(self.variables.items(), self._gradients, strict=True):
            variable.grad = _rows(gradient) if name in whitenings else gradient

    def differentiate(self, losses: Iterable[Tensor]) -> Tensor:
        """Set each variable's `grad` to that of the sum of the losses, and return the sum."""
        torch._foreach_zero_(self._gradients)
        total = self._gradients[0].new_zeros(())
        for loss in losses:
            torch._foreach_add_(self._gradients, torch.autograd.grad(loss, self._weights, materialize_grads=True))
            total += loss.detach()
        for whitening, change in zip(self._whitenings, self._changes, strict=True):
            assert change.grad is not None
            whitening.apply_(change.grad)
        return total

    def update(self) -> None:
        """Set the weights from the variables."""
        if self._rows:
            torch._foreach_copy_(self._rows, self._changes)
            for whitening, rows in zip(self._whitenings, self._rows, strict=True):
                whitening.apply_(rows)
            torch._foreach_add_(self._rows, self._starts)


def _rows(weight: Tensor) -> Tensor:
    """A view with a row for each output channel. A `Network` stores its kernels with the input channels last."""
    return weight.detach().movedim(1, -1).view(len(weight), -1)
