"""The options of a training."""

from typing import Literal, Self

from pydantic import Field

from mmac.core.schema import Config

Optimizer = Literal["muon", "adamw", "adam", "sgd", "nesterov"]


class TrainConfig(Config):
    """How a model is trained."""

    epochs: int = Field(3, ge=1, description="passes over the training set")
    batch_size: int = Field(128, ge=2, description="images in a step")
    optimizer: Optimizer = Field("muon", description="muon (with AdamW beside it), adamw, adam, sgd or nesterov")
    lr: float = Field(0.018, gt=0, description="the highest learning rate")
    schedule: Literal["one_cycle", "constant", "cosine", "tenths"] = Field(
        "one_cycle", description="one_cycle, constant, cosine, or tenths (a tenth after each fifth)"
    )
    weight_decay: float = Field(0.1, ge=0, description="the optimiser's")
    augment: Literal["none", "flip", "crop_flip"] = Field("none", description="none, flip or crop_flip")
    precision: Literal["auto", "float32", "bfloat16"] = Field("auto", description="auto, float32 or bfloat16")

    @classmethod
    def published(cls) -> Self:
        """The authors' recipe for their victims."""
        return cls(
            epochs=50,
            batch_size=32,
            optimizer="adam",
            lr=0.001,
            schedule="constant",
            weight_decay=0,
            augment="crop_flip",
            precision="float32",
        )

    @classmethod
    def fast(cls) -> Self:
        """A recipe that takes a CIFAR ResNet-18 to about the paper's accuracy, in a hundredth of its steps."""
        return cls(epochs=4, batch_size=256, lr=0.01, augment="flip", precision="bfloat16")
