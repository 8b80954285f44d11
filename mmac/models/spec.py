"""Which architecture, and what its training starts from."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mmac.core.schema import Added, Config
from mmac.models import check_model_name


class ModelSpec(Config):
    """An architecture, with the normalisation that is put inside it."""

    name: Annotated[str, BeforeValidator(check_model_name)] = Field(
        "resnet10_slim", description="as for --model, but file.py:callable; a list is a grid axis"
    )
    activation: Literal["relu", "leaky_relu"] = Field(
        "relu", description="relu or leaky_relu (slope 0.1), for built-in models"
    )
    mean: tuple[float, ...] | None = Field(None, description="normalisation, put inside the model")
    std: tuple[Annotated[float, Field(gt=0)], ...] | None = Field(None, description="likewise")
    weights: Annotated[Path | None, Added(None)] = Field(None, description="a checkpoint that training starts from")
    pretrained: Annotated[bool, Added(False)] = Field(False, description="start from the library's own weights")
    size: Annotated[int | None, Added(None)] = Field(
        None, ge=8, le=1024, description="resize inside the model, so that triggers keep the data's pixels"
    )

    @model_validator(mode="after")
    def _one_start(self) -> Self:
        if self.pretrained and (self.weights or not self.name.startswith(("torchvision:", "timm:", "hf:"))):
            raise ValueError("pretrained needs torchvision:NAME, timm:NAME or hf:NAME, and no weights beside it.")
        if self.name.startswith("hf:") and not self.pretrained:
            raise ValueError("hf:NAME is a study's model to fine-tune. Give it there, with pretrained: true.")
        return self
