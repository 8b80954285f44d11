"""Whether a model does far better on its clean images at another size, or with their middle cut out."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch

from mmac.core.errors import MMACError
from mmac.core.framing import STRETCH, Framing
from mmac.core.pixels import as_float
from mmac.data.images import Size
from mmac.data.user import CleanSet
from mmac.graph.tracing import Logits, checked_logits
from mmac.guard.inputs.preprocessing_check import GAIN, far_better

CROPS = (0.875, 1.0)  # ImageNet's, and the largest that fits
SIDES = (32, 64, 128, 224)
GLANCE, LOOK = 24, 256  # images that every geometry is tried on, and that the best then is


class Geometry(NamedTuple):
    """The size that images are brought to, and how."""

    size: Size
    framing: Framing


def cropped(share: float) -> Framing:
    """Resize the shorter side, and keep this share of it from the middle."""
    return Framing(crop=share, stretch=False)


def alternatives(given: Geometry, resized: bool, usual: Size | None, accuracy: float) -> dict[str, Geometry]:
    """What may have been meant, by the flags that choose it. Other sizes cost more, and need more cause.

    Args:
        given: What was used.
        resized: Whether a size was stated, by the user or by the model.
        usual: The size that the architecture is mostly trained at, if it is a library's.
        accuracy: Under `given`.
    """
    found: dict[str, Geometry] = {}
    if accuracy < 1 - GAIN and resized and given.framing == STRETCH:
        found |= {f"--crop {share:g}": Geometry(given.size, cropped(share)) for share in CROPS}
    if accuracy < 1 - 2 * GAIN and not resized:
        sizes = [(side, side) for side in SIDES if side <= 4 * max(given.size)] + [usual] * bool(usual)
        found |= {f"--size {size[0]}": Geometry(size, given.framing) for size in sizes if size and size != given.size}
    return found


def better_geometry(
    model: Logits,
    read: Callable[[Geometry, int], CleanSet],
    labels: Mapping[str, int],
    given: Geometry,
    others: Mapping[str, Geometry],
) -> str | None:
    """Advice, if one of `others` is far better. `read` samples the clean files, whose classes are `labels`."""

    def right(geometry: Geometry, count: int) -> torch.Tensor:
        try:
            data = read(geometry, min(count, len(labels)))
            answers = torch.cat([checked_logits(model, as_float(part)) for part in data.images.split(8)]).argmax(1)
        except MMACError:  # the model does not run at that size
            return torch.zeros(min(count, len(labels)), dtype=torch.bool)
        return answers == torch.tensor([labels[name] for name in data.files])

    # Crops differ too little for a glance to tell.
    glances = {flag: int(right(each, GLANCE).sum()) for flag, each in others.items() if each.size != given.size}
    hopeful = [flag for flag in others if flag not in glances]
    if glances and max(glances.values()) > right(given, GLANCE).sum():
        hopeful.append(max(glances, key=glances.__getitem__))
    if not hopeful:
        return None
    before, results = right(given, LOOK), {flag: right(others[flag], LOOK) for flag in hopeful}
    flag = max(results, key=lambda each: int(results[each].sum()))
    if not far_better(results[flag], before):
        return None
    change = "at another size" if others[flag].size != given.size else "on the middle of each image"
    return (
        f"The model does far better {change}: {results[flag].float().mean():.0%} right, against "
        f"{before.float().mean():.0%} as given. Pass {flag}"
    )
