"""ResNets for small images: a 3×3 stem, and no pooling before the first stage."""

from collections.abc import Callable, Sequence

from torch import Tensor, nn

Activation = Callable[[], nn.Module]


def conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Conv2d:
    """A padded convolution without bias, as used before BatchNorm."""
    return nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False)


def stages(
    block: Callable[[int, int, int, Activation], nn.Module], widths: Sequence[int], depth: int, act: Activation
) -> list[nn.Sequential]:
    """One stage for each width. All but the first halve the resolution."""
    return [
        nn.Sequential(
            block(widths[max(i - 1, 0)], width, 2 if i else 1, act),
            *(block(width, width, 1, act) for _ in range(depth - 1)),
        )
        for i, width in enumerate(widths)
    ]


class Block(nn.Module):
    """The basic residual block."""

    def __init__(self, inputs: int, width: int, stride: int, act: Activation) -> None:
        super().__init__()
        self.conv1, self.bn1, self.act1 = conv(inputs, width, 3, stride), nn.BatchNorm2d(width), act()
        self.conv2, self.bn2, self.act2 = conv(width, width, 3), nn.BatchNorm2d(width), act()
        projection = [conv(inputs, width, 1, stride), nn.BatchNorm2d(width)] if inputs != width else []
        self.shortcut = nn.Sequential(*projection)

    def forward(self, x: Tensor) -> Tensor:
        inner = self.act1(self.bn1(self.conv1(x)))
        return self.act2(self.bn2(self.conv2(inner)) + self.shortcut(x))


class ResNet(nn.Module):
    """Parameters carry the names that most CIFAR checkpoints use."""

    def __init__(self, channels: int, classes: int, act: Activation, widths: Sequence[int], depth: int) -> None:
        super().__init__()
        self.conv1, self.bn1, self.act = conv(channels, widths[0], 3), nn.BatchNorm2d(widths[0]), act()
        self.layer1, self.layer2, self.layer3, self.layer4 = stages(Block, widths, depth, act)
        self.linear = nn.Linear(widths[-1], classes)

    def forward(self, x: Tensor) -> Tensor:
        x = self.act(self.bn1(self.conv1(x)))
        return self.linear(self.layer4(self.layer3(self.layer2(self.layer1(x)))).mean((2, 3)))


def resnet18(channels: int, classes: int, act: Activation) -> nn.Module:
    """The paper's victim."""
    return ResNet(channels, classes, act, (64, 128, 256, 512), depth=2)


def resnet10_slim(channels: int, classes: int, act: Activation) -> nn.Module:
    """A victim that a CPU trains in minutes."""
    return ResNet(channels, classes, act, (16, 32, 64, 128), depth=1)
