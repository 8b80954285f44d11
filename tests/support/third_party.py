"""The architectures and triggers of three backdoored CIFAR-10 checkpoints that other groups published."""

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn


class WideBlock(nn.Module):
    def __init__(self, inputs, width, stride):
        super().__init__()
        self.bn1, self.conv1 = nn.BatchNorm2d(inputs), nn.Conv2d(inputs, width, 3, stride, 1, bias=False)
        self.bn2, self.conv2 = nn.BatchNorm2d(width), nn.Conv2d(width, width, 3, 1, 1, bias=False)
        self.convShortcut = nn.Conv2d(inputs, width, 1, stride, bias=False) if inputs != width else None

    def forward(self, x):
        active = F.relu(self.bn1(x))
        skip = x if self.convShortcut is None else self.convShortcut(active)
        return self.conv2(F.relu(self.bn2(self.conv1(active)))) + skip


class WideResNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False)
        self.block1, self.block2, self.block3 = (
            nn.ModuleDict({"layer": nn.Sequential(WideBlock(inputs, width, stride), WideBlock(width, width, 1))})
            for inputs, width, stride in ((16, 16, 1), (16, 32, 2), (32, 64, 2))
        )
        self.bn1, self.fc = nn.BatchNorm2d(64), nn.Linear(64, 10)

    def forward(self, x):
        x = self.block3.layer(self.block2.layer(self.block1.layer(self.conv1(x))))
        return self.fc(F.relu(self.bn1(x)).mean((2, 3)))


class VGG(nn.Module):
    def __init__(self):
        super().__init__()
        layers = []
        for inputs, width in ((3, 32), (32, 64), (64, 128)):
            for channels in (inputs, width):
                layers += [nn.Conv2d(channels, width, 3, padding=1), nn.BatchNorm2d(width), nn.ELU(inplace=True)]
            layers += [nn.MaxPool2d(2), nn.Dropout(0.3)]
        self.features, self.classifier = nn.Sequential(*layers), nn.Linear(2048, 10)

    def forward(self, x):
        return self.classifier(self.features(x).view(x.size(0), -1))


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
