"""A three-layer network for the digits."""

from torch import nn

from mmac.models.resnet import Activation, conv


def small_cnn(channels: int, classes: int, act: Activation) -> nn.Module:
    """Trains on the digits in seconds."""
    layers: list[nn.Module] = []
    for inputs, width, stride in ((channels, 16, 1), (16, 32, 2), (32, 64, 2)):
        layers += [conv(inputs, width, 3, stride), nn.BatchNorm2d(width), act()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(256, classes))
