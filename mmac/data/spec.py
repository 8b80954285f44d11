"""Which data set, and where it is."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from mmac.core.schema import Added, Config, one_of
from mmac.data import DATASETS


class DatasetSpec(Config):
    """A data set, and where to find it."""

    name: Annotated[str, one_of(DATASETS, "data set")] = Field(
        "digits", description="digits, cifar10, cifar100, gtsrb, tiny_imagenet or folder"
    )
    path: Path | None = Field(None, description="its files; also --data")
    size: int | None = Field(
        None, ge=8, le=1024, description="side to resize images to, before any trigger is put on them"
    )
    flip: Annotated[bool | None, Added(None)] = Field(None, description="whether a mirrored image keeps its class")
    test_every: Annotated[int, Added(4)] = Field(
        4, ge=2, description="of class folders with no test split, one image in so many is for tests"
    )
    train_images: int | None = Field(None, ge=2, description="train on a sample of this many images")
