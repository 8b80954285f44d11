"""MMDF and the guard on ResNet-18, against the published recipe run as its authors run it."""

import copy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

import mmac
from benchmarks.measure import apart, matrix_rate, repeated, seconds, spread
from benchmarks.subject import resnet18
from mmac.core.hardware import has_bfloat16
from mmac.guard.fit.cost import passes_for_bounds, work
from mmac.method.maxima import margin

REPEATS, ROUNDS = 3, 2


def authors(data: Path | None) -> list[float]:
    """Plain eager float32, one class at a time, weight gradients on, original logits recomputed. Extrapolated."""
    return authors_on(*resnet18(data)[:2])


def authors_on(model: nn.Module, images: Tensor, steps: int = 1, repeats: int = 3) -> list[float]:
    """`authors`, on the device of this ResNet-18 and its images. Each repeat times so many steps of either kind."""
    model, device = copy.deepcopy(model), images.device
    bounded, bounds = copy.deepcopy(model), []
    for name, module in bounded.named_modules():
        if isinstance(module, nn.ReLU):
            norm = bounded.get_submodule(name.replace("act", "bn") if "." in name else "bn1")
            bounds.append(torch.ones_like(norm.weight).view(-1, 1, 1).requires_grad_())  # type: ignore[arg-type]
            module.register_forward_hook(lambda module, inputs, output, z=bounds[-1]: torch.min(output, z))
    optimizer, noise = torch.optim.Adam(bounds, 0.1), torch.rand(167, 3, 32, 32, device=device)
    classes = torch.zeros(167, dtype=torch.long, device=device)

    def ascent() -> None:
        margin(model(noise[:50].clone().requires_grad_()), classes[:50]).sum().backward()

    def step() -> None:  # a third of an epoch
        optimizer.zero_grad()
        loss = F.mse_loss(bounded(images[:167]), model(images[:167]).detach())
        (loss + 0.4 * margin(bounded(noise), classes).mean()).backward()
        optimizer.step()

    def timed(work: Callable[[], None]) -> list[float]:
        return [each / steps for each in repeated(lambda: [work() for _ in range(steps)], repeats)]  # type: ignore[func-returns-value]

    ascending, descending = passes_for_bounds(mmac.RepairConfig.published(), 500, 10)
    return [a * ascending / 50 + s * descending / (2 * 167) for a, s in zip(timed(ascent), timed(step), strict=True)]


def ours(data: Path | None, config: mmac.RepairConfig) -> float:
    """The whole call, tracing and calibration included."""
    return seconds(partial(mmac.repair, *resnet18(data), config.but(device="cpu")))


def run(data: Path | None) -> None:
    """Print the ratio at each precision, split into less work and faster work."""
    model, images, _ = resnet18(data)
    x: Tensor = images[:1].clone().requires_grad_()
    with FlopCounterMode(display=False) as counter:
        model.requires_grad_(False)(x).sum().backward()
    published, default = (
        work(config, len(images), 10).backward for config in (mmac.RepairConfig.published(), mmac.RepairConfig.mmdf())
    )
    baseline, memory = apart(authors, data)
    print(
        f"  baseline, extrapolated: {spread(baseline, digits=0)}, {memory:.2f} GB, {published:,} image passes",
        flush=True,
    )
    for precision in ["bfloat16"] * has_bfloat16(torch.device("cpu")) + ["float32"]:
        config = mmac.RepairConfig.mmdf(precision=precision)
        times, peaks = zip(*(apart(ours, data, config) for _ in range(REPEATS)), strict=True)
        ratio, rate = (median(baseline) / median(times), default * counter.get_total_flops() / median(times) / 1e9)
        print(
            f"  MMDF, {precision}: {spread(list(times), digits=1)}, {max(peaks):.2f} GB, {default:,} image passes\n"
            f"    {ratio:.0f} times faster = {published / default:.1f} less work "
            f"× {ratio * default / published:.1f} faster work\n"
            f"    {rate:.0f} GFLOP/s, against {matrix_rate(getattr(torch, precision)):.0f} for matrix products",
            flush=True,
        )


def guard(data: Path | None) -> None:
    """The whole default guard against the first release's default repair, in turns."""
    runs = [apart(ours, data, config) for config in (mmac.RepairConfig.thorough(), mmac.RepairConfig()) * ROUNDS]
    (before, _), (now, peaks) = (zip(*runs[first::2], strict=True) for first in range(2))
    ratios = [one / other for one, other in zip(now, before, strict=True)]
    print(
        f"  thorough MMDF: {spread(list(before), digits=0)}\n"
        f"  the guard: {spread(list(now), digits=0)}, {spread(ratios, ' times that')}, {max(peaks):.2f} GB"
    )
