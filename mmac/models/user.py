"""The model that a user names on the command line, with its weights."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from torch import nn

from mmac.core.errors import MMACError, suggestion
from mmac.graph import pt2
from mmac.graph.tracing import graph_of
from mmac.graph.wrappers import unwrapped
from mmac.models.build import architecture
from mmac.models.checkpoints import needs_pickle, read_checkpoint, refuse_compiled, unbuilt
from mmac.models.described import UserModel as UserModel
from mmac.models.described import described
from mmac.models.hugging_face import open_hugging_face
from mmac.models.reparametrized import as_model_holds
from mmac.models.source import as_main
from mmac.models.spec import ModelSpec
from mmac.models.timm_models import built_size, trained_size, with_timm_input
from mmac.models.weights import AUXILIARY, AVERAGED, load_state, plain_head, probed_size, tensors_of, weight_sets

PROBE = 7  # a width that no layer has, to show which tensors follow the input's channels and the classes
WITH_AUXILIARY_HEADS = ("torchvision:googlenet", "torchvision:inception_v3")


def open_whole(name: str, allow_pickle: bool) -> UserModel:
    """What holds both an architecture and its weights: a Hugging Face model, a `.pt2` file, or a pickled module."""
    path = Path(name)
    if name.lower().startswith("hf:") or path.is_dir():
        return open_hugging_face(name if path.is_dir() else name[3:])
    if path.suffix.lower() == ".pt2":
        return open_exported(path, allow_pickle)
    refuse_compiled(path)
    return open_named(None, path, None, allow_pickle)


def open_exported(path: Path, allow_pickle: bool) -> UserModel:
    """A `.pt2` file, which holds the architecture, the weights and the input's shape."""
    if not path.is_file():
        raise MMACError(f"There is no file {path}. Check the path.")
    module = graph_of(pt2.loads(path.read_bytes(), str(path), allow_pickle))
    shapes: list[Any] = [getattr(node.meta["val"], "shape", ()) for node in module.graph.find_nodes(op="placeholder")]
    if len(shapes) != 1 or len(shapes[0]) != 4:
        raise MMACError(f"{path} does not take one NCHW batch of images. Export it with that input alone.")
    _, channels, height, width = shapes[0]
    fixed = isinstance(height, int) and isinstance(width, int)
    return UserModel(module, int(channels), (height, width) if fixed else None)


def open_named(
    spec: ModelSpec | None,
    weights: Path | None,
    channels: int | None,
    allow_pickle: bool,
    arguments: Mapping[str, Any] | None = None,
    key: str | None = None,
    size: tuple[int, int] | None = None,
) -> UserModel:
    """An architecture with a checkpoint; a pretrained timm model; or, without `spec`, a pickled module.

    `arguments` are for the architecture's class. `key` says which of a checkpoint's sets of weights to take. A timm
    transformer is built for the size that its position embeddings have, or else for `size`.
    """
    arguments = dict(arguments or {})
    if weights is None:
        if spec is None:
            raise _unnamed()
        if not spec.name.startswith("timm:"):
            raise MMACError(f"{spec.name} has no weights of its own. Give its checkpoint with --weights.")
        return with_timm_input(described(architecture(spec, channels or 3, None, True, arguments)), assumed=False)
    file = Path(spec.name.rpartition(":")[0]) if spec and ".py:" in spec.name else None
    with as_main(file) if file and allow_pickle else nullcontext():
        checkpoint = read_checkpoint(weights, allow_pickle)
    if spec is None:
        return _pickled(checkpoint, weights, key)

    if spec.name in WITH_AUXILIARY_HEADS:
        arguments = {"aux_logits": False, "init_weights": False} | arguments
    tensors = tensors_of(checkpoint, weights)
    if file and isinstance(checkpoint, nn.Module) and not arguments:
        return _pickled(checkpoint, weights, key)
    model = architecture(spec, PROBE, PROBE, False, arguments)
    state, notes = _one_of(weight_sets(as_model_holds(tensors, model), model), key, weights)
    if not file:
        state, of_head = plain_head(state, model, spec.name, weights)
        notes += of_head
        inputs, outputs = (probed_size(state, model, PROBE, axis) for axis in (1, 0))
        if spec.name in WITH_AUXILIARY_HEADS:
            arguments["aux_logits"] = any(map(AUXILIARY.search, state))
        if built_size(model) and "img_size" not in arguments:
            learned = "pos_embed" in state
            if wanted := trained_size(model, state) if learned else size:
                arguments["img_size"] = wanted
        model = architecture(spec, inputs or 3, outputs or PROBE, False, arguments)
    load_state(model, state, weights)
    found = described(model, notes)
    return with_timm_input(found, assumed=True) if spec.name.startswith("timm:") else found


def _unnamed() -> MMACError:
    return MMACError("Name the architecture with --model: a built-in, torchvision:NAME, timm:NAME or file.py:Class.")


def _pickled(checkpoint: Any, path: Path, key: str | None) -> UserModel:
    held = checkpoint if isinstance(checkpoint, Mapping) else {"": checkpoint}
    names = sorted((name for name in held if isinstance(held[name], nn.Module)), key=lambda n: bool(AVERAGED.search(n)))
    if not names:
        whole = [name for name in unbuilt(checkpoint) if not name.startswith(("pathlib", "argparse", "datetime"))]
        raise needs_pickle(path, whole[0]) if whole else _unnamed()
    model, notes = _one_of({name: held[name] for name in names if held[name].state_dict()}, key, path)
    return described(unwrapped(model), notes)


def _one_of(sets: Mapping[str, Any], key: str | None, path: Path) -> tuple[Any, tuple[str, ...]]:
    """The set of weights that `key` names, or else the first; and a note, if there was a choice."""
    names = {name or ".": name for name in sets}
    matches = [name for name in names if key is None or f".{key.strip('.')}." in f".{name}." or key == name]
    if not matches:
        raise MMACError(f"{path} has no weights under '{key}'. {suggestion(str(key), names)}")
    taken = key if key in names else matches[0]
    others = [name for name in names if name != taken]
    if not others:
        return sets[names[taken]], (f"Took the averaged weights under '{taken}'.",) * bool(AVERAGED.search(taken))
    choices = " or ".join(f"--weights-key {name}" for name in others)
    note = f"{path} holds {len(names)} sets of weights. Took those under '{taken}'; for another, pass {choices}."
    return sets[names[taken]], (note,)
