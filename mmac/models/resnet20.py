"""ResNet-20 for CIFAR (He et al., 2016), laid out as akamaster/pytorch_resnet_cifar10's checkpoints expect."""

import torch.nn.functional as F
from torch import Tensor, nn

from mmac.models.resnet import Activation, Block, conv, stages


class Padding(nn.Module):
    """A shortcut without weights: every second pixel, with channels of zeros on both sides."""

    def __init__(self, more: int) -> None:
        super().__init__()
        self.more = more

    def forward(self, x: Tensor) -> Tensor:
        return F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, self.more // 2, self.more // 2))


def _block(inputs: int, width: int, stride: int, act: Activation) -> nn.Module:
    block = Block(inputs, width, stride, act)
    if inputs != width:
        block.shortcut = nn.Sequential(Padding(width - inputs))
    return block


class ResNet20(nn.Module):
    """Three stages of three blocks."""

    def __init__(self, channels: int, classes: int, act: Activation) -> None:
        super().__init__()
        self.conv1, self.bn1, self.act = conv(channels, 16, 3), nn.BatchNorm2d(16), act()
        self.layer1, self.layer2, self.layer3 = stages(_block, (16, 32, 64), 3, act)
        self.linear = nn.Linear(64, classes)

    def forward(self, x: Tensor) -> Tensor:
        x = self.act(self.bn1(self.conv1(x)))
        return self.linear(self.layer3(self.layer2(self.layer1(x))).mean((2, 3)))
