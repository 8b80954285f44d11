"""TED++, after TED (Mo et al., 2024): a triggered input changes its neighbours from layer to layer."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from pydantic import Field
from sklearn.decomposition import PCA
from torch import Tensor
from torch.overrides import TorchFunctionMode

from mmac.defenses.base import InputDetector, NotApplicableError, Scores, Space
from mmac.defenses.case import Case
from mmac.graph.network import Network


class TED(InputDetector):
    """At each layer, ranks clean images by distance, and notes the rank of the first with the input's answer.

    The score is how far those ranks lie from the clean images' own.
    """

    title: ClassVar[str] = "TED++"
    space: ClassVar[Space] = {"neighbours": {"uniform": [0.1, 0.9]}, "components": {"int": [1, 4]}}

    per_class: int = Field(20, ge=2, description="reference images")
    neighbours: float = Field(0.5, gt=0, le=1, description="of a reference's class, within its radius")
    components: int = Field(2, ge=1)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' recipe."""
        return cls(theta=0.1).but(**changes)

    def scorer(self, case: Case) -> Callable[[Tensor], Scores]:
        network, right = case.network.fork(), case.suspect.correct()
        index = torch.cat([(right & (case.labels == c)).nonzero()[: self.per_class, 0] for c in range(network.classes)])
        if len(index) <= self.components:
            raise NotApplicableError("too few clean images are classified rightly")
        classes, references = case.labels[index], _layers(network, case.images[index])
        itself = torch.diag(torch.full((len(index),), torch.inf, device=index.device))
        among = torch.stack([torch.cdist(layer, layer) + itself for layer in references])
        classmates = classes[:, None] == classes
        nth = ((self.neighbours * classmates.sum(1)).ceil().long().minimum(classmates.sum(1) - 1) - 1).clamp(min=0)
        ordered = among.masked_fill(~classmates, torch.inf).sort(2).values
        radii = ordered.gather(2, nth[:, None].expand(len(ordered), -1, 1))[..., 0]

        def ranks(distances: Tensor, answers: Tensor) -> Tensor:
            nearest, which = distances.masked_fill(answers[:, None] != classes, torch.inf).min(2)
            rank = (distances < nearest[..., None]).sum(2)
            return rank.masked_fill(nearest > radii.gather(1, which), len(index) - 1).T.float().cpu()

        clean = ranks(among, classes)
        mean, deviation = clean.mean(0), clean.std(0, correction=0)
        deviation = deviation.masked_fill(deviation == 0, 1)
        pca = PCA(min(self.components, len(references)), svd_solver="full").fit((clean - mean) / deviation)
        axes, shares = torch.tensor(pca.components_).float(), torch.tensor(pca.explained_variance_ratio_).float()

        def scores(x: Tensor) -> Scores:
            found = []
            for part, answers in zip(network.pieces(x), network.pieces(case.logits(x).argmax(1)), strict=True):
                distances = [torch.cdist(*pair) for pair in zip(_layers(network, part), references, strict=True)]
                found.append(ranks(torch.stack(distances), answers))
            # As PyOD scores: by the distance to each unit eigenvector, and not by the error of a reconstruction.
            apart = ((torch.cat(found) - mean) / deviation)[:, None].sub(axes).norm(dim=2)
            return Scores((apart / shares.nan_to_num(1).clamp(min=1e-6)).sum(1).to(x.device))

        return scores


@torch.no_grad()
def _layers(network: Network, x: Tensor) -> list[Tensor]:
    """The flat output of each activation, each linear layer, and each convolution that is not 1×1."""
    outputs: list[Tensor] = []

    def keep(output: Tensor) -> Tensor:
        if len(output) == len(x):
            outputs.append(output.flatten(1).clone())
        return output

    class Watching(TorchFunctionMode):
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            output = function(*args, **(kwargs or {}))
            wide = function is torch.ops.aten.conv2d.default and args[1].shape[2:] != (1, 1)
            return keep(output) if wide or function is torch.ops.aten.linear.default else output

    with Watching():
        network(x, lambda site, activation: keep(activation))
    return outputs
