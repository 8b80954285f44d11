"""What a checkpoint leaves unsaid about its model, settled by the clean images."""

from collections.abc import Callable, Collection
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mmac.core.inputs import as_labels
from mmac.core.pixels import as_float
from mmac.core.seeding import stream
from mmac.graph.tracing import checked_logits
from mmac.guard.inputs.preprocessing_check import far_better
from mmac.guard.inputs.validate import with_logits
from mmac.models.described import UserModel

SAMPLE = 96


def settled(
    found: UserModel, built: Callable[[UserModel], nn.Module], images: Tensor, labels: Any, stated: Collection[str]
) -> tuple[UserModel, list[str]]:
    """Choose timm's normalisation or none, and torchvision's `transform_input` unless it is `stated`. Say which."""
    index, notes = torch.randperm(len(images), generator=stream("guesses"))[:SAMPLE], []

    def tried(user: UserModel) -> tuple[Tensor, float]:
        model, classes = with_logits(built(user), images, labels)
        logits = torch.cat([checked_logits(model, as_float(part)) for part in images[index].split(8)])
        y = as_labels(labels, len(images), classes)[index]
        return logits.argmax(1) == y, float(F.cross_entropy(logits, y))

    if found.assumed:
        plain = found._replace(mean=None, std=None)
        if far_better(tried(plain)[0], tried(found)[0]):
            found = plain
            notes.append("Left out timm's normalisation, since the model does far better without it.")
        else:
            notes.append(
                f"Took timm's normalisation, mean {found.mean} and std {found.std}. --mean and --std replace it."
            )
    if isinstance(getattr(found.model, "transform_input", None), bool) and "transform_input" not in stated:
        losses = {}
        for value in (False, True):
            found.model.transform_input = value  # type: ignore[assignment]
            losses[value] = tried(found)[1]
        found.model.transform_input = value = min(losses, key=losses.__getitem__)  # type: ignore[assignment]
        notes.append(
            f"Set transform_input={value}, which fits the clean images better. --arg transform_input=... fixes it."
        )
    return found, notes
