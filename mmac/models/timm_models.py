"""What a timm model states about its input."""

import json
import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from mmac.core.framing import Processor
from mmac.models.described import UserModel, prepared_by

TRANSFORM = ("input_size", "mean", "std", "interpolation", "crop_pct", "crop_mode")


def transform_of(options: Mapping[str, Any]) -> Processor:
    """timm's transform for evaluation, from a model's data configuration."""
    return Processor(library="timm", options=json.dumps({k: options[k] for k in TRANSFORM if options.get(k)}))


def built_size(model: nn.Module) -> tuple[int, int] | None:
    """The size that a transformer's position embeddings or windows were built for."""
    size = getattr(getattr(model, "patch_embed", None), "img_size", None)
    return (size[0], size[1]) if isinstance(size, tuple | list) else None


def trained_size(model: nn.Module, state: Mapping[str, Tensor]) -> tuple[int, int] | None:
    """The square size that a checkpoint's position embeddings are for, if they do not fit the model as built."""
    own, given, embed = model.state_dict().get("pos_embed"), state.get("pos_embed"), getattr(model, "patch_embed", None)
    if own is None or given is None or own.shape == given.shape or own.ndim != 3 or not built_size(model):
        return None
    patches = given.shape[1] - own.shape[1] + embed.num_patches  # type: ignore[union-attr]
    side = math.isqrt(max(patches, 0))
    return (side * embed.patch_size[0],) * 2 if side**2 == patches else None  # type: ignore[union-attr]


def with_timm_input(found: UserModel, assumed: bool) -> UserModel:
    """Add the model's size and normalisation. They are `assumed` for a user's own weights, whose crop is unknown."""
    stated: dict[str, Any] = found.model.pretrained_cfg  # type: ignore[assignment]
    size = built_size(found.model) or stated["input_size"][1:]
    own = prepared_by(found, transform_of(stated | {"input_size": (stated["input_size"][0], *size)}))
    if assumed:
        return own._replace(framing=found.framing, assumed=True)
    return own._replace(names=stated.get("label_names"))
