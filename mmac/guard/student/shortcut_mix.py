"""The shortcuts in the student's batches: offsets to late channels, which stand in for a trigger of any look."""

from collections.abc import Collection
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from mmac.graph.network import Hook
from mmac.guard.probes.channel_search import Shortcuts

ROWS = 0.25, 0.5  # the part of a batch that gets one. Those images have no found trigger and no natural change
FAVOURED = 0.6  # the share that goes toward the likeliest targets. The rest goes toward any class
WEAKEST, STRONGEST = 0.4, 1.3  # times the size that the search reached


class ShortcutMix(NamedTuple):
    """A trigger raises some late channels, and so can be unlearned there without being found in the image.

    Attributes:
        shortcuts: What the channel search found.
        favoured: The classes that are likeliest to be a target.
    """

    shortcuts: Shortcuts
    favoured: Collection[int]

    def draw(self, steps: int, size: int, generator: Generator) -> Tensor:
        """On the CPU: for each step, image and shortcut, how much of it is added. An image gets at most one."""
        groups = len(self.shortcuts.classes)
        favoured = torch.tensor([each % groups for each in self.favoured]).bincount(minlength=groups)
        odds = FAVOURED * favoured / favoured.sum() + (1 - FAVOURED) / groups
        picks = torch.multinomial(odds, steps * size, replacement=True, generator=generator).view(steps, size)
        amounts = WEAKEST + (STRONGEST - WEAKEST) * torch.rand(steps, size, generator=generator)
        place = torch.arange(size) / size
        return F.one_hot(picks, groups) * (amounts * (place >= ROWS[0]) * (place < ROWS[1]))[:, :, None]

    def hook(self, inner: Hook, amounts: Tensor, answers: Tensor) -> Hook:
        """`inner`, and then the shortcuts in these amounts. An image gets none toward its own answer."""
        return self.shortcuts.hook(inner, amounts * (self.shortcuts.classes != answers[:, None]))
