"""PRISM (Xu et al., 2026), in which a trusted encoder checks each answer, and that encoder by itself."""

from collections.abc import Callable, Sequence
from typing import Annotated, ClassVar, Literal, Self

import torch
import torch.nn.functional as F
from pydantic import Field, model_validator
from torch import Tensor

from mmac.core.hardware import use_bfloat16
from mmac.core.pixels import as_float
from mmac.core.schema import Added, Config
from mmac.core.seeding import seeded
from mmac.defenses.base import InputDetector, Repair, Repaired, Scores, Space
from mmac.defenses.case import Case
from mmac.defenses.head import features, head_of
from mmac.graph.network import Network
from mmac.method.maxima import margin
from mmac.models.spec import ModelSpec
from mmac.models.start import starting_model

PRIOR = 5  # images' worth by which a class's moments are drawn to those of all classes


class FrozenEncoder(Config):
    """A pretrained model that the attacker never touched. An image's embedding is what its last layer would read."""

    encoder: str = Field("hf:facebook/dinov2-small", description="torchvision:NAME, timm:NAME or hf:NAME")
    size: int = Field(112, ge=8, le=1024, description="the side to which images are resized for it")
    precision: Annotated[Literal["auto", "float32", "bfloat16"], Added("float32")] = Field(
        "auto", description="of the encoder; auto is bfloat16 where that is faster"
    )

    @model_validator(mode="after")
    def _names_a_library(self) -> Self:
        if not self.encoder.startswith(("torchvision:", "timm:", "hf:")):
            raise ValueError("encoder must be a pretrained model: torchvision:NAME, timm:NAME or hf:NAME.")
        return self

    @property
    def pretrained_models(self) -> Sequence[ModelSpec]:
        """The encoder."""
        return [ModelSpec(name=self.encoder, pretrained=True, size=self.size)]

    def embedding(self, case: Case) -> Callable[[Tensor], Tensor]:
        """A function from any number of images to their embeddings, of length 1."""
        victim, (spec,) = case.network, self.pretrained_models
        with seeded("encoder"):
            model = starting_model(spec, victim.shape[0], victim.classes, case.pretrained.get(spec.name))[1]
        network = Network.of(model.eval(), victim.shape, victim.device)
        head_of(network.fork())
        if use_bfloat16(self.precision, victim.device):
            network = Network(network.program, victim.device, bfloat16=True)
        return lambda images: F.normalize(features(network, as_float(images)).float())


class Encoder(FrozenEncoder, Repair):
    """Discards the model, and answers with a logistic regression on a frozen encoder, fitted to the clean images.

    It has no backdoor to remove, so it shows what any defense that uses such an encoder must beat.
    """

    title: ClassVar[str] = "Encoder alone"
    space: ClassVar[Space] = {"penalty": {"log_uniform": [0.0001, 1.0]}}

    penalty: float = Field(0.01, gt=0, description="on the squared weights; scikit-learn's 1 / C")

    def defend(self, case: Case) -> Repaired:
        from sklearn.linear_model import LogisticRegression

        embed = self.embedding(case)
        head = LogisticRegression(C=1 / self.penalty, max_iter=1000).fit(embed(case.images).cpu(), case.labels.cpu())

        def logits(images: Tensor) -> Tensor:
            chances = torch.zeros(len(images), case.network.classes)
            chances[:, head.classes_] = torch.tensor(head.predict_proba(embed(images).cpu())).float()
            return chances.clamp(min=1e-30).log().to(images.device)

        return Repaired(logits)


class PRISM(FrozenEncoder, InputDetector):
    """Overrules an answer if a frozen encoder puts the image much nearer to another class's prototype.

    The score is how far the answer's lead in cosine similarity falls below the mean of its class, in deviations. A
    flagged image gets the nearest prototype's class. Prototypes and moments come from the labelled clean images, so any
    encoder serves. The authors take them from CLIP's text and from the stream of inputs, and correct the threshold for
    skew, which the conformal one does not need.
    """

    title: ClassVar[str] = "PRISM"
    space: ClassVar[Space] = {"theta": {"log_uniform": [0.005, 0.1]}}

    @classmethod
    def published(cls, **changes: object) -> Self:
        """The authors' threshold, two deviations below the mean, as a false-positive rate."""
        return cls(theta=0.023).but(**changes)

    def scorer(self, case: Case) -> Callable[[Tensor], Scores]:
        embed, members = self.embedding(case), F.one_hot(case.labels, case.network.classes).float()
        clean, sizes = embed(case.images), members.sum(0)
        totals = members.T @ clean
        prototypes = F.normalize(totals)
        # Each clean image is compared with the prototype of its class's other images, as a new one will be.
        own = (clean * F.normalize(totals[case.labels] - clean)).sum(1, keepdim=True)
        leads = margin(own.where(members > 0, clean @ prototypes.T), case.labels).exp()
        means = (leads @ members + PRIOR * leads.mean()) / (sizes + PRIOR)
        squares = (leads - means[case.labels]).square()
        deviations = ((squares @ members + PRIOR * squares.mean()) / (sizes + PRIOR)).sqrt().clamp(min=1e-6)

        def scores(images: Tensor) -> Scores:
            answers, similarities = case.logits(images).argmax(1), embed(images) @ prototypes.T
            return Scores(
                (means[answers] - margin(similarities, answers).exp()) / deviations[answers], similarities.argmax(1)
            )

        return scores
