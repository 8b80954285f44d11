"""How an image file is brought to the size that a model takes."""

from typing import Literal

from pydantic import Field

from mmac.core.schema import Config


class Processor(Config):
    """A library's own preparation of images, with its options as JSON."""

    library: Literal["transformers", "timm"]
    options: str


class Framing(Config):
    """By default the whole image is stretched. It may be cropped, or left to the model's library."""

    crop: float | None = Field(None, gt=0, le=1, description="share of the resized image's side that is kept")
    stretch: bool = Field(True, description="or else keep the image's shape, and cut off the ends of its longer side")
    bicubic: bool = False
    processor: Processor | None = Field(None, description="takes the place of the fields above")

    def resized(self, own: tuple[int, int], wanted: tuple[int, int]) -> tuple[int, int]:
        """The height and width to resize an image to, before its middle is cut out."""
        height, width = (int(side / (self.crop or 1) + 1e-6) for side in wanted)
        if self.stretch:
            return height, width
        if own[0] * width <= own[1] * height:
            return height, int(height * own[1] / own[0])
        return int(width * own[0] / own[1]), width


STRETCH = Framing()
