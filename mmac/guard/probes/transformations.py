"""What a camera or a scene can do to a picture, in six families, each with a Gaussian latent vector.

As in PRIME (Modas et al., ECCV 2022), they are a few wide primitives, and not a list of named corruptions. Each is
differentiable in its latent, and is measured in shares of the image, so that it suits any size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from mmac.core.hardware import upload

LATENT, LIMIT = 64, 2.2  # the length of a latent, and the deviations within which each of its values stays


def _coordinates(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each pixel's place across and down, from −1 to 1."""
    down, across = ((2 * torch.arange(side, device=x.device) + 1) / side - 1 for side in x.shape[2:])
    return across.expand(*x.shape[2:]), down[:, None].expand(*x.shape[2:])


def _scalars(z: Tensor, count: int) -> tuple[Tensor, ...]:
    """The last values of each latent, shaped to combine with a batch."""
    return z[:, -count:, None, None].split(1, 1)


def _channels(x: Tensor, values: Tensor) -> Tensor:
    """Values for three colours along the second axis, repeated or cut to suit the images."""
    return torch.cat([values] * math.ceil(x.shape[1] / 3), 1)[:, : x.shape[1]]


def _lit(x: Tensor, share: Tensor) -> Tensor:
    """Moved by that share of the way to white, or to black if it is negative."""
    return x + share * torch.where(share > 0, 1 - x, x)


def geometry(x: Tensor, z: Tensor) -> Tensor:
    """Rotation, zoom, lens distortion, perspective and smooth bending. New areas are mirrored, or at times black."""
    (u, v), (roll, zoom, lens, pan, tilt, fill) = _coordinates(x), _scalars(z, 6)
    scale = (0.15 * zoom).exp() * (1 + 0.2 * lens * (u * u + v * v - 1)) / (1 + 0.15 * (pan * u + tilt * v))
    cos, sin = scale * (0.25 * roll).cos(), scale * (0.25 * roll).sin()
    bends = torch.stack([u * 0 + 1, u, v, u * u - 1 / 3, u * v, v * v - 1 / 3, (3 * u).sin(), (3 * v).sin()])
    grid = torch.cat([cos * u - sin * v, sin * u + cos * v], 1)
    grid = grid + 0.05 * torch.einsum("nkb,bhw->nkhw", z[:, :16].unflatten(1, (2, 8)), bends)
    moved = F.grid_sample(x, grid.permute(0, 2, 3, 1), padding_mode="reflection", align_corners=False)
    return moved * ((grid.abs().amax(1, keepdim=True) <= 1) | (fill < 0.5))


def colour(x: Tensor, z: Tensor) -> Tensor:
    """Saturation, a mix of the channels, and a tone curve for each."""
    own, (saturation, *shared) = _channels(x, z[:, :21].unflatten(1, (3, 7))), _scalars(z, 5)
    gamma, contrast, brightness, curve = own[:, :, 3:, None].split(1, 2)
    grey, mix = x.mean(1, keepdim=True), _channels(x, own[:, :, :3].transpose(1, 2))
    y = x + 0.6 * saturation * (x - grey) + 0.25 * torch.einsum("nji,njhw->nihw", mix, x - grey)
    y = y.clamp(1e-4, 1) ** (0.22 * gamma + 0.25 * shared[0]).exp()
    y = 0.5 + (y - 0.5) * (0.1 * contrast + 0.22 * shared[1]).exp() + 0.04 * brightness + 0.05 * shared[2]
    return y + 0.03 * (curve + shared[3]) * (2 * math.pi * x).sin()


def light(x: Tensor, z: Tensor) -> Tensor:
    """A band or a ring of more or less light, of any direction, width and softness."""
    (u, v), (east, south, curvature, place, width, softness, amount) = _coordinates(x), _scalars(z, 7)
    heading = torch.atan2(south, east)
    distance = heading.cos() * u + heading.sin() * v + 0.5 * curvature * (u * u + v * v - 2 / 3) - 0.45 * place
    band = ((0.3 * (0.6 * width).exp() - distance.abs()) / (0.06 * (0.8 * softness).exp())).sigmoid()
    amount = 1.1 * (0.5 * amount).tanh() + 0.07 * _channels(x, z[:, :3, None, None])
    return _lit(x, amount.clamp(-0.85, 0.85) * band)


def veil(x: Tensor, z: Tensor) -> Tensor:
    """A blurred picture over the whole image, as haze or a pane of glass adds."""
    fine, tint, coarse = (
        F.interpolate(values.view(len(z), channels, side, side), x.shape[2:], mode="bicubic")
        for values, channels, side in ((z[:, :36], 1, 6), (z[:, 36:48], 3, 2), (z[:, 48:57], 1, 3))
    )
    contrast, amount = _scalars(z, 2)
    picture = 0.07 * (0.4 * contrast).exp() * (fine + 0.5 * _channels(x, tint)) + 0.08 * coarse + 0.15 * amount
    return _lit(x, picture.clamp(-0.7, 0.7))


def focus(x: Tensor, z: Tensor) -> Tensor:
    """A Gaussian blur that is longer in one direction, or at times the sharpening that would undo it."""
    (east, south, spread, sharpens, amount, reach), side = _scalars(z, 6), max(x.shape[2:])
    padded = F.pad(x, [border := max(side // 8, 1)] * 4, mode="replicate")
    down = torch.fft.fftfreq(padded.shape[2], device=x.device)[:, None]
    across = torch.fft.rfftfreq(padded.shape[3], device=x.device)
    unit = 0.55 * (side / 32) ** (1.7 * reach).sigmoid()  # between pixels and thirty-seconds of the image
    variance = unit**2 * ((east * across + south * down) ** 2 + 0.3 * spread**2 * (across**2 + down**2))
    lost = (1 - (-2 * math.pi**2 * variance).exp()) * torch.where(sharpens < 0.7, 1, -1.5 * (1.7 * amount).sigmoid())
    filtered = torch.fft.irfft2(torch.fft.rfft2(padded) * (1 - lost), padded.shape[2:])
    return filtered[:, :, border:-border, border:-border]


def occlusion(x: Tensor, z: Tensor) -> Tensor:
    """A round thing of any colour and texture, anywhere, and up to two fifths as wide as the image."""
    (u, v), (across, down, size, contrast) = _coordinates(x), _scalars(z, 4)
    radius = 0.12 + 0.28 * (1.7 * size).sigmoid()
    local = torch.cat([u - 0.9 * (0.85 * across).tanh(), v - 0.9 * (0.85 * down).tanh()], 1) / radius
    knots = z[:, :48].view(-1, 3, 4, 4)
    knots = 1.3 * z[:, 48:51, None, None] + (0.7 * contrast).exp() * (0.5 * knots + 0.8 * knots[:, :1])
    picture = F.grid_sample(_channels(x, knots), local.permute(0, 2, 3, 1), padding_mode="border", align_corners=False)
    return x.lerp(picture.sigmoid(), (6 * (1 - local.square().sum(1, keepdim=True))).sigmoid())


FAMILIES: tuple[Callable[[Tensor, Tensor], Tensor], ...] = (geometry, colour, light, veil, focus, occlusion)


def transformed(family: int, x: Tensor, latents: Tensor) -> Tensor:
    """Float images under one of `FAMILIES`, each with its own latent."""
    return FAMILIES[family](x, latents.clamp(-LIMIT, LIMIT)).clamp(0, 1)


def random_latents(count: int, generator: Generator) -> Tensor:
    """Drawn on the CPU, so that a seed gives the same on any device."""
    return torch.randn(count, LATENT, generator=generator)


class Transformations(NamedTuple):
    """Some natural triggers: each one's index among `FAMILIES`, and its latent."""

    families: Tensor
    latents: Tensor

    def stamp(self, x: Tensor, index: Tensor | int) -> Tensor:
        """Images with the triggers of this index on them."""
        index, stamped = torch.as_tensor(index).cpu().expand(len(x)), x.clone()
        families = self.families.cpu()[index]
        for family in families.unique().tolist():
            rows = (families == family).nonzero()[:, 0]
            latents = upload(self.latents.cpu()[index[rows]], x.device)
            stamped[rows] = transformed(family, x[rows := upload(rows, x.device)], latents)
        return stamped

    def only(self, index: Tensor | int) -> "Transformations":
        """Those of this index, numbered anew from 0."""
        index = torch.as_tensor(index).view(-1)
        return Transformations(self.families[index], self.latents[index])
