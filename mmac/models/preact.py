"""PreActResNet-18, laid out as BackdoorBench's checkpoints expect."""

from torch import Tensor, nn

from mmac.models.resnet import Activation, conv, stages


class PreActBlock(nn.Module):
    """A residual block that normalises and activates before each convolution."""

    def __init__(self, inputs: int, width: int, stride: int, act: Activation) -> None:
        super().__init__()
        self.bn1, self.act1, self.conv1 = nn.BatchNorm2d(inputs), act(), conv(inputs, width, 3, stride)
        self.bn2, self.act2, self.conv2 = nn.BatchNorm2d(width), act(), conv(width, width, 3)
        self.shortcut = nn.Sequential(conv(inputs, width, 1, stride)) if inputs != width else None

    def forward(self, x: Tensor) -> Tensor:
        active = self.act1(self.bn1(x))
        skip = x if self.shortcut is None else self.shortcut(active)
        return self.conv2(self.act2(self.bn2(self.conv1(active)))) + skip


class PreActResNet18(nn.Module):
    """It has no BatchNorm or activation after the last block."""

    def __init__(self, channels: int, classes: int, act: Activation) -> None:
        super().__init__()
        self.conv1 = conv(channels, 64, 3)
        self.layer1, self.layer2, self.layer3, self.layer4 = stages(PreActBlock, (64, 128, 256, 512), 2, act)
        self.linear = nn.Linear(512, classes)

    def forward(self, x: Tensor) -> Tensor:
        features = self.layer4(self.layer3(self.layer2(self.layer1(self.conv1(x)))))
        return self.linear(features.mean((2, 3)))
