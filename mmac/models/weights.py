"""Finding a model's weights in a checkpoint, whatever they are wrapped in."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mmac.core.errors import MMACError, some
from mmac.models.checkpoints import needs_pickle, unbuilt
from mmac.models.checkpoints import read_checkpoint as read_checkpoint
from mmac.models.reparametrized import as_model_holds

NESTS = ("state_dict", "model", "net", "netC", "model_state_dict")
WRAPPERS = re.compile(r"(?:^|(?<=\.))(?:module\.|_orig_mod\.)+")
AUXILIARY = re.compile(r"(^|[._])aux", re.IGNORECASE)  # heads that only training runs
AVERAGED = re.compile(r"(?<![a-z])(ema|swa)|shadow|averag|avg", re.IGNORECASE)
DEEPEST = 8  # levels of dictionaries that are searched; a pickle's may contain themselves

State = dict[str, Tensor]


def bare(name: str) -> str:
    """A key without what DataParallel and torch.compile add to it."""
    return WRAPPERS.sub("", name)


def state_of(checkpoint: Any, path: Path) -> State:
    """All the tensors of a checkpoint under dotted names; if it has one of the usual keys, those under that."""
    for key in NESTS if isinstance(checkpoint, Mapping) else ():
        if isinstance(checkpoint.get(key), Mapping | nn.Module) and any(_tensors(checkpoint[key])):
            return state_of(checkpoint[key], path)
    return tensors_of(checkpoint, path)


def tensors_of(checkpoint: Any, path: Path) -> State:
    """All the tensors of a checkpoint, under dotted names."""
    if state := dict(_tensors(checkpoint)):
        return state
    if classes := unbuilt(checkpoint):
        raise needs_pickle(path, classes[0])
    found = f"the keys {some(list(checkpoint))}" if isinstance(checkpoint, Mapping) else "no dictionary"
    raise MMACError(f"{path} has {found}, and no tensors. Save the model's state_dict().")


def _tensors(value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, Tensor):
        yield name[:-1], value
    elif isinstance(value, Mapping | nn.Module | list | tuple) and depth < DEEPEST:
        value = value.state_dict() if isinstance(value, nn.Module) else value
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _tensors(item, f"{name}{key}.", depth + 1)


def weight_sets(state: Mapping[str, Tensor], model: nn.Module) -> dict[str, State]:
    """Each set of the model's weights in `state`, by the prefix that it has there. The plain one comes first.

    Averaged sets often hold the parameters alone, or only a list of them. They take the rest from the first set.
    With no whole set, the nearest is returned, so that `load_state` can say what it lacks.
    """
    given = {bare(name): tensor for name, tensor in state.items()}
    own = [bare(name) for name in model.state_dict()]
    parameters = {bare(name): p for name, p in model.named_parameters() if not AUXILIARY.search(name)}
    known, lost = set(own), _shared_prefixes(own)
    # For each prefix that the checkpoint adds and each that it lacks, how many of the model's keys are found.
    counts: dict[tuple[str, str], int] = {}
    for name in given:
        for start in (0, *(dot.end() for dot in re.finditer(r"\.", name))):
            for missing in lost:
                again = missing and name[:start].split(".")[-2:] == missing.split(".")[-2:]  # taken off and put back
                if missing + name[start:] in known and not again:
                    counts[name[:start], missing] = counts.get((name[:start], missing), 0) + 1

    def under(prefix: str, missing: str = "") -> State:
        return {missing + name.removeprefix(prefix): t for name, t in given.items() if name.startswith(prefix)}

    ranked = sorted(counts, key=lambda pair: (bool(AVERAGED.search(pair[0])), -counts[pair], not _is_usual(pair[0])))
    whole = {pair[0]: under(*pair) for pair in ranked if counts[pair] >= len(parameters)}
    whole = {prefix: found for prefix, found in whole.items() if parameters.keys() <= found.keys()}
    if not whole:
        return {"": under(*max(counts, key=counts.__getitem__)) if counts else given}
    for prefix in {name[:-1] for name in given if name.endswith(".0") and AVERAGED.search(name)}:
        listed = list(under(prefix).values())
        if [t.ndim for t in listed] == [p.ndim for p in parameters.values()]:
            whole[prefix] = dict(zip(parameters, listed, strict=True))
    first = next(iter(whole.values()))
    inner = {
        prefix: tuple(o.removeprefix(prefix) for o in whole if o != prefix and o.startswith(prefix)) for prefix in whole
    }
    return {
        prefix[:-1]: {name: t for name, t in first.items() if name in known}
        | {name: t for name, t in found.items() if name in known or not name.startswith(inner[prefix])}
        for prefix, found in whole.items()
    }


def stored_weights(path: Path, model: nn.Module) -> State:
    """The plain set of this model's weights in a checkpoint's file."""
    return next(iter(weight_sets(as_model_holds(tensors_of(read_checkpoint(path), path), model), model).values()))


def _is_usual(prefix: str) -> bool:
    return prefix.partition(".")[0] in ("", *NESTS)


def _shared_prefixes(names: list[str]) -> list[str]:
    """'' and each dotted prefix that all the names have."""
    parts = names[0].split(".") if names else []
    prefixes = ["".join(f"{part}." for part in parts[:count]) for count in range(max(len(parts) - 1, 1))]
    return [prefix for prefix in prefixes if all(name.startswith(prefix) for name in names)]


def probed_size(state: Mapping[str, Tensor], probe: nn.Module, marker: int, axis: int) -> int | None:
    """A checkpoint's classes (axis 0) or input channels (axis 1), read where `probe` has `marker` of them."""
    given = {bare(name): tensor for name, tensor in state.items()}
    tensors = [(name, tensor) for name, tensor in probe.state_dict().items() if not AUXILIARY.search(name)]
    for name, tensor in tensors if axis else reversed(tensors):
        if tensor.shape[axis : axis + 1] == (marker,) and name in given and given[name].ndim > axis:
            return given[name].shape[axis]
    return None


def plain_head(state: State, model: nn.Module, name: str, path: Path) -> tuple[State, tuple[str, ...]]:
    """Take a head that fine-tuning put behind a dropout, or took from behind one, as the model's own. Say so.

    A head of several layers is refused, since a checkpoint does not hold the activations between them.
    """
    head = next((key for key, m in reversed([*model.named_modules()]) if isinstance(m, nn.Linear)), "")
    if not head or f"{head}.weight" in state:
        return state, ()
    owner, own = re.sub(r"\.\d+$", "", head), model.state_dict()
    layers = sorted({key.rpartition(".")[0] for key in state if key.startswith(f"{owner}.") and key not in own})
    if len(layers) == 1 and state.get(f"{layers[0]}.weight", torch.zeros(0)).ndim == 2:
        moved = {
            head + key.removeprefix(layers[0]) if key.rpartition(".")[0] == layers[0] else key: t
            for key, t in state.items()
        }
        return moved, (f"Took {layers[0]} in {path} as the model's {head}, assuming that only dropout is beside it.",)
    if len(layers) > 1:
        library, _, architecture = name.partition(":")
        call = {"timm": "timm.create_model", "torchvision": "torchvision.models.get_model"}.get(library)
        shapes = [t.shape for key, t in state.items() if key.startswith(f"{owner}.") and t.ndim == 2]
        linears = ", ..., ".join(f"nn.Linear({inputs}, {outputs})" for outputs, inputs in shapes)
        if call:
            raise MMACError(
                f"{path} has a head of its own ({some(layers)}), and a checkpoint does not say what lies between its "
                f"layers. Put it in model.py as it was trained, and pass --model model.py:build\n\n"
                f"import {library}\nfrom torch import nn\n\ndef build():\n    model = {call}({architecture!r})\n"
                f"    model.{owner} = nn.Sequential({linears})\n    return model"
            )
    return state, ()


def load_state(model: nn.Module, state: Mapping[str, Tensor], path: Path) -> None:
    """Copy weights into a model. Every key that inference needs must match by name and shape; none is guessed."""
    own = model.state_dict()
    names = {bare(name): name for name in own}
    given = {names.get(bare(name), name): tensor for name, tensor in state.items()}
    for name in filter(AUXILIARY.search, own):
        if name not in given or given[name].shape != own[name].shape:
            # Should the head run after all, the model returns NaN and is refused.
            given[name] = torch.full_like(own[name], torch.nan if own[name].is_floating_point() else 0)
    problems = {
        "Missing": [k for k in own if k not in given and not k.endswith("num_batches_tracked")],
        "Unexpected": [k for k in given if k not in own and not _is_spare(k, given[k])],
        "Other shape": [
            f"{k} is {list(given[k].shape)}, not {list(own[k].shape)}"
            for k in own
            if k in given and given[k].shape != own[k].shape
        ],
    }
    if any(problems.values()):
        details = "".join(f"\n  {kind}: {some(keys)}" for kind, keys in problems.items() if keys)
        sized = any(re.search("pos_embed|position", key) for key in problems["Other shape"])
        raise MMACError(
            f"{path} does not fit the model.{details}\nName the architecture that it was trained as"
            + (", and its size: for timm, --arg img_size=N." if sized else ", or build it in --model file.py:function.")
        )
    model.load_state_dict({name: given.get(name, tensor) for name, tensor in own.items()})


def _is_spare(name: str, tensor: Tensor) -> bool:
    """Whether a key is an auxiliary head's, a loss's, or a counter."""
    return bool(AUXILIARY.search(name) or re.match(r"criterion|loss", name)) or ("." not in name and not tensor.ndim)
