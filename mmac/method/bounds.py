"""Bounds on activations: one a channel at every site, and a lower one too where activations go negative."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmac.graph.sites import Site

# threshold_backward(g, x, 0) is g where x > 0, else 0: one vectorised pass, and no boolean mask.
_where_positive = torch.ops.aten.threshold_backward


class Bounds(NamedTuple):
    """One site's bounds, a value a channel. `lower` is None where the activation is never negative."""

    upper: Tensor
    lower: Tensor | None = None


def pack(sites: Sequence[Site], low: Tensor, high: Tensor) -> Tensor:
    """Join values for all channels into one vector of magnitudes: upper bounds, then negated lower ones."""
    lows = low.split([site.channels for site in sites])
    return torch.cat([high, *(-part for site, part in zip(sites, lows, strict=True) if site.two_sided)])


def unpack(sites: Sequence[Site], magnitudes: Tensor) -> list[Bounds]:
    """Cut a vector from `pack` into each site's bounds."""
    parts = magnitudes.split([s.channels for s in sites] + [s.channels for s in sites if s.two_sided])
    lowers = iter(parts[len(sites) :])
    return [Bounds(parts[i], -next(lowers) if site.two_sided else None) for i, site in enumerate(sites)]


class Clip:
    """The hook that turns the network f into the bounded network f̄. A site given None stays unbounded."""

    def __init__(self, bounds: Sequence[Bounds | None]) -> None:
        self.bounds = bounds

    def __call__(self, site: Site, x: Tensor) -> Tensor:
        bounds = self.bounds[site.index]
        if bounds is None:
            return site.activate(x)
        if torch.compiler.is_exporting():
            y = torch.minimum(site.activate(x), site.broadcast(bounds.upper))
            return y if bounds.lower is None else torch.maximum(y, site.broadcast(bounds.lower))
        return _Clip.apply(x, bounds.upper, bounds.lower, site)


def _bits(x: Tensor) -> Tensor:
    """bfloat16 read as int16, on which a CPU works directly and not by way of float32.

    Negative floats are then negative, and the rest keep their order.
    """
    return x.view(torch.int16) if x.is_cpu and x.dtype == torch.bfloat16 else x


def _spread(bound: Tensor, x: Tensor) -> Tensor:
    """A bound in the type of `x`, and on a CPU spread over a whole image.

    Broadcast from one pixel, the CPU's inner loop would be only as long as the channels, which for narrow layers is
    shorter than a vector register.
    """
    return torch.empty_like(x[:1]).copy_(bound) if x.is_cpu else bound.to(x.dtype)


class _Clip(torch.autograd.Function):
    """ReLU and bounds in one step. It saves one tensor, and its backward pass builds no masks."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, upper: Tensor, lower: Tensor | None, site: Site) -> Tensor:
        high, low = _spread(site.broadcast(upper), x), None if lower is None else _spread(site.broadcast(lower), x)
        ctx.site = site
        ctx.save_for_backward(x, high, low)
        if not site.owes_relu:
            return torch.clamp(x, low, high)
        if not x.is_cpu:
            return torch.clamp(x, torch.zeros_like(high), high)
        y = torch.empty_like(x) if any(ctx.needs_input_grad) else x
        torch.clamp(_bits(x), torch.zeros_like(_bits(high)), _bits(high), out=_bits(y))
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None, Tensor | None, None]:
        x, high, low = ctx.saved_tensors
        site = ctx.site
        below = None if low is None else _where_positive(grad, low - x, 0)
        if site.owes_relu and not ctx.needs_input_grad[1] and x.dtype == torch.float32:  # fixed bounds: one pass fewer
            room = high.nextafter(torch.full_like(high, torch.inf)) - x
            return _where_positive(_where_positive(grad, x, 0), room, 0), None, None, None
        if site.owes_relu:
            passed = _where_positive(_bits(grad), _bits(x), 0)
            # The difference can overflow only where x is negative, and nothing has passed there.
            clipped = _where_positive(passed, _bits(x) - _bits(high), 0)
            inside, above = (t if t.dtype == x.dtype else t.view(x.dtype) for t in (passed.sub_(clipped), clipped))
        else:
            above = _where_positive(grad, x - high, 0)
            inside = grad - above if below is None else (grad - above).sub_(below)

        def total(part: Tensor | None, wanted: bool) -> Tensor | None:
            if part is None or not wanted:
                return None
            return part.sum([0, *site.other_axes]).float()

        return inside, total(above, ctx.needs_input_grad[1]), total(below, ctx.needs_input_grad[2]), None
