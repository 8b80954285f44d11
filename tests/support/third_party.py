"""The triggers of three backdoored CIFAR-10 checkpoints that other groups published."""

import numpy as np
import torch
from PIL import Image

from sweeps.third_party.architectures import VGG, WideResNet


def grid(x, folder):
    x = x.clone()
    x[:, :, 29:, 29:] = torch.tensor([[0.0, 0, 1], [0, 1, 0], [1, 0, 1]])
    return x


def white_square(x, folder):
    x = x.clone()
    x[:, :, 27:31, 27:31] = 1
    return x


def trojan_square(x, folder):
    pattern = np.array(Image.open(folder / "trojan-square.png").convert("RGB"))
    return (x + torch.from_numpy(pattern).permute(2, 0, 1) / 255).clamp(0, 1)


CHECKPOINTS = {
    "abl-wrn16-1-grid.tar": (WideResNet, grid, 0),
    "ibau-vgg-badnets.pth": (VGG, white_square, 8),
    "ibau-vgg-trojan-square.pth": (VGG, trojan_square, 2),
}
