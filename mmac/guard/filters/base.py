"""What every filter is."""

from typing import Self

from torch import Tensor

from mmac.guard.fitted import Fitted


class Filter(Fitted):
    """Scores each part of an image by how unlike clean images it is, and weakens the parts beyond a limit.

    Attributes:
        limit: The score up to which a part passes unchanged.
    """

    limit: Tensor

    def fit(self, images: Tensor, share: float) -> Self:
        """Learn from clean images, as bytes or floats, and set the limit that only `share` of them exceed."""
        raise NotImplementedError

    def score(self, x: Tensor) -> Tensor:
        """A value for each part of each float image."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """The filtered float images."""
        raise NotImplementedError
