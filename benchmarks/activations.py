"""A repair of the same network with each activation function, against that with ReLU."""

from functools import partial
from pathlib import Path

import torch
from torch import nn

import mmac
from benchmarks.measure import in_turns, seconds
from benchmarks.subject import resnet18
from mmac.models.resnet import resnet10_slim

KINDS: tuple[type[nn.Module], ...] = (nn.ReLU, nn.ELU, nn.GELU, nn.SiLU)


def run(data: Path | None) -> None:
    """On a slim ResNet-10, where activations weigh most. It is untrained and labels the images itself; π is off."""
    _, images, _ = resnet18(data)
    config, repairs = mmac.RepairConfig.mmdf(pi=0, device="cpu"), {}
    for kind in KINDS:
        torch.manual_seed(0)
        repairs[kind.__name__] = partial(mmac.repair, resnet10_slim(3, 10, kind).eval(), images, config=config)
    seconds(repairs["ReLU"])  # to warm up
    in_turns(repairs, 2)
