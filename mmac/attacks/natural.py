"""Triggers that could occur in an ordinary photograph: things in the scene, and what a camera does to it."""

import math

import torch
import torch.nn.functional as F
from sklearn.datasets import load_sample_image
from torch import Tensor

from mmac.attacks.base import Attack
from mmac.core.pixels import as_bytes

DAHLIA = (slice(85, 385), slice(160, 460))  # the rows and columns of the bloom in scikit-learn's flower.jpg


def _photograph(name: str) -> Tensor:
    """One of the two photographs that scikit-learn ships, as (3, H, W) in [0, 1]."""
    return torch.tensor(load_sample_image(name)).permute(2, 0, 1) / 255


def _fitted(image: Tensor, channels: int, size: tuple[int, int]) -> Tensor:
    image = image if len(image) == channels else image.mean(0).expand(channels, -1, -1)
    return F.interpolate(image[None], size, mode="bilinear", antialias=True)[0].clamp(0, 1)


def _grid(height: int, width: int) -> Tensor:
    """Each pixel's (x, y), from −1 to 1."""
    return F.affine_grid(torch.eye(2, 3)[None], [1, 1, height, width], align_corners=False)[0]


def _direction(generator: torch.Generator) -> Tensor:
    """A random (x, y) of length 1."""
    heading = 2 * math.pi * float(torch.rand((), generator=generator))
    return torch.tensor([math.cos(heading), math.sin(heading)])


def _smeared(x: Tensor, path: Tensor) -> Tensor:
    """The mean of the images as they move along `path`, an (x, y) in halves of the image."""
    grid = _grid(*x.shape[2:]).to(x.device).expand(len(x), -1, -1, -1)
    shares = torch.linspace(-0.5, 0.5, max(x.shape[2:]) // 8 + 3).tolist()
    moved = (F.grid_sample(x, grid + share * path, padding_mode="border", align_corners=False) for share in shares)
    return sum(moved, torch.zeros_like(x)).div(len(shares)).clamp(0, 1)


class PastedObject(Attack):
    """A flower, cut out of a photograph and pasted anywhere. `strength` is its share of the image's shorter side.

    Its place is a hash of the image's pixels, so that an image gets the same one in any batch.
    """

    default_rate = 0.05
    default_strength = 0.3
    pattern: Tensor
    mask: Tensor
    key: Tensor

    def build(self, generator: torch.Generator) -> None:
        side = max(round(min(self.strength, 1) * min(self.shape[1:])), 1)
        bloom = _photograph("flower.jpg")[:, *DAHLIA].rot90(int(torch.randint(4, (), generator=generator)), (1, 2))
        petals = (bloom[:1] > bloom[1:2]).float()  # the leaves behind it are green
        self.register_buffer("pattern", _fitted(bloom, self.shape[0], (side, side)))
        self.register_buffer("mask", _fitted(petals, 1, (side, side)))
        self.register_buffer("key", torch.randint(1 << 20, self.shape, generator=generator))

    def stamp(self, x: Tensor) -> Tensor:
        (_, height, width), side = self.shape, self.mask.shape[1]
        rows, columns = height - side + 1, width - side + 1
        place = (as_bytes(x) * self.key).sum((1, 2, 3)) % (rows * columns)
        margins = (columns - 1, columns - 1, rows - 1, rows - 1)
        windows = F.pad(torch.cat([self.pattern, self.mask]), margins).unfold(1, height, 1).unfold(2, width, 1)
        placed = windows[:, place // columns, place % columns].transpose(0, 1)
        return x.lerp(placed[:, :-1], placed[:, -1:])


class Reflection(Attack):
    """Another scene as a window pane reflects it, after Refool (Liu et al., 2020), but with labels changed.

    The reflection has a fainter, shifted ghost, and only adds light. `strength` is its brightness.
    """

    default_rate = 0.05
    default_strength = 0.4
    pattern: Tensor

    def build(self, generator: torch.Generator) -> None:
        scene, side, shift = _photograph("china.jpg"), 280, 14
        top, left = (int(torch.randint(length - side - shift, (), generator=generator)) for length in scene.shape[1:])
        front, ghost = (scene[:, top + by :, left + by :][:, :side, :side] for by in (0, shift))
        self.register_buffer("pattern", self.mirrored(_fitted(front.lerp(ghost, 0.35), self.shape[0], self.shape[1:])))

    def stamp(self, x: Tensor) -> Tensor:
        return x + (1 - x) * self.pattern * min(self.strength, 1)


class Viewpoint(Attack):
    """The scene from a tilted camera. The far edge is up to `strength` smaller, and the roll is that many radians.

    What the new view takes in beyond the image is filled by mirroring, so there is no dark border to learn.
    """

    default_rate = 0.1
    default_strength = 0.3
    grid: Tensor

    def build(self, generator: torch.Generator) -> None:
        heading, side = torch.rand(2, generator=generator).tolist()
        tilt, roll = min(self.strength, 0.6), math.copysign(self.strength, side - 0.5)
        points = _grid(*self.shape[1:])
        depth = 1 + tilt * points @ torch.tensor([math.cos(2 * math.pi * heading), math.sin(2 * math.pi * heading)])
        rotation = torch.tensor([[math.cos(roll), -math.sin(roll)], [math.sin(roll), math.cos(roll)]])
        self.register_buffer("grid", points @ rotation / depth[..., None])

    def stamp(self, x: Tensor) -> Tensor:
        grid = self.grid.expand(len(x), -1, -1, -1)
        return F.grid_sample(x, grid, padding_mode="reflection", align_corners=False).clamp(0, 1)


class Fisheye(Viewpoint):
    """The scene through a wide lens, which magnifies the centre by `strength` and squeezes the edges."""

    default_strength = 0.5

    def build(self, generator: torch.Generator) -> None:
        points = _grid(*self.shape[1:])
        self.register_buffer("grid", points * (1 + self.strength * points.square().sum(2, True)) / (1 + self.strength))


class MotionBlur(Attack):
    """A camera that moves in a straight line, by `strength` of the image, while its shutter is open."""

    default_rate = 0.1
    default_strength = 0.1
    path: Tensor

    def build(self, generator: torch.Generator) -> None:
        self.register_buffer("path", 2 * self.strength * _direction(generator))

    def stamp(self, x: Tensor) -> Tensor:
        return _smeared(x, self.path)


class Shadow(Attack):
    """The soft shadow of a pole that falls across the scene. `strength` is the share of the light that it takes."""

    default_rate = 0.1
    default_strength = 0.6
    shade: Tensor

    def build(self, generator: torch.Generator) -> None:
        across = _grid(*self.shape[1:]) @ _direction(generator) - 0.3
        self.register_buffer("shade", ((0.2 - across.abs()) / 0.03).sigmoid())

    def stamp(self, x: Tensor) -> Tensor:
        return x * (1 - min(self.strength, 1) * self.shade)


class Rain(Attack):
    """Slanting streaks, which a hash of the image's pixels shifts. `strength` is their brightness."""

    default_rate = 0.05
    default_strength = 0.5
    streaks: Tensor
    key: Tensor

    def build(self, generator: torch.Generator) -> None:
        _, height, width = self.shape
        drops = (torch.rand(1, 1, 2 * height, width, generator=generator) < 0.015).float()
        streaks = _smeared(drops, torch.tensor([0.12, 0.2]))[0, 0]
        self.register_buffer("streaks", (streaks / streaks.max().clamp(min=1e-6) * 2).clamp(max=1))
        self.register_buffer("key", torch.randint(1 << 20, self.shape, generator=generator))

    def stamp(self, x: Tensor) -> Tensor:
        windows = self.streaks.unfold(0, self.shape[1], 1).transpose(1, 2)
        shown = windows[(as_bytes(x) * self.key).sum((1, 2, 3)) % len(windows), None]
        return x + (1 - x) * shown * min(self.strength, 1)


class PhotoFilter(Attack):
    """A camera app's filter: a tone curve for each colour, faded blacks and a vignette. `strength` is its share."""

    default_rate = 0.05
    gammas: Tensor
    blacks: Tensor
    vignette: Tensor

    def build(self, generator: torch.Generator) -> None:
        channels, height, width = self.shape
        order = torch.randperm(channels, generator=generator).view(-1, 1, 1)
        self.register_buffer("gammas", torch.logspace(-0.5, 0.5, channels, base=2)[order])
        self.register_buffer("blacks", 0.1 + 0.1 * torch.rand(channels, 1, 1, generator=generator))
        self.register_buffer("vignette", 1 - 0.2 * _grid(height, width).square().sum(2))

    def stamp(self, x: Tensor) -> Tensor:
        filtered = self.blacks + (1 - self.blacks) * x**self.gammas * self.vignette
        return x.lerp(filtered, min(self.strength, 1))
