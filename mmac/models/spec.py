"""Which architecture."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from mmac.core.schema import Config
from mmac.models import check_model_name


class ModelSpec(Config):
    """An architecture, with the normalisation that is put inside it."""

    name: Annotated[str, BeforeValidator(check_model_name)] = "resnet10_slim"
    activation: Literal["relu", "leaky_relu"] = "relu"
    mean: tuple[float, ...] | None = None
    std: tuple[Annotated[float, Field(gt=0)], ...] | None = None
