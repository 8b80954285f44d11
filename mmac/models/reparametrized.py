"""Weights that a checkpoint stores in parts, under pruning, weight norm or spectral norm."""

import re
from collections.abc import Mapping

from torch import Tensor, nn

# The keys that stand for a tensor named {}, in each of PyTorch's styles.
STYLES = {
    "pruned": ("{}_orig", "{}_mask"),
    "spectral norm": ("{}_orig", "{}_u", "{}_v"),
    "weight norm": ("{}_g", "{}_v"),
    "parametrized weight norm": ("parametrizations.{}.original0", "parametrizations.{}.original1"),
    "parametrized spectral norm": (
        "parametrizations.{}.original",
        "parametrizations.{}.0._u",
        "parametrizations.{}.0._v",
    ),
}


def as_model_holds(state: Mapping[str, Tensor], model: nn.Module) -> dict[str, Tensor]:
    """`state` with such weights in the model's own style, or multiplied out if the model holds them plainly."""
    state, own = dict(state), list(model.state_dict())

    def held(name: str) -> bool:  # either may have a prefix that the other lacks
        return any(f".{name}".endswith(f".{each}") or each.endswith(f".{name}") for each in own)

    for style, patterns in STYLES.items():
        first = re.compile(r"(.*\.|)" + re.escape(patterns[0]).replace(r"\{\}", r"(\w+)"))
        for owner, tensor in [match.groups() for name in state if (match := first.fullmatch(name))]:
            keys = [owner + pattern.format(tensor) for pattern in patterns]
            if not all(key in state for key in keys) or held(keys[0]):
                continue
            kin = (each for name, each in STYLES.items() if name.endswith(style.removeprefix("parametrized ")))
            spellings = ([owner + pattern.format(tensor) for pattern in each] for each in kin)
            parts = [state.pop(key) for key in keys]
            if renamed := next((names for names in spellings if held(names[0])), None):
                state.update(zip(renamed, parts, strict=True))
            else:
                state[owner + tensor] = _combined(style, *(part.float() for part in parts))
    return state


def _combined(style: str, first: Tensor, second: Tensor, *rest: Tensor) -> Tensor:
    if style == "pruned":
        return first * second
    if style.endswith("spectral norm"):
        return first / (second @ first.flatten(1) @ rest[0])
    return first * second / second.square().sum_to_size(first.shape).sqrt()
