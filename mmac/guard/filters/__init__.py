"""Bounds on the input, one a file. Each takes out of an image what no clean one has, and leaves clean ones alone.

A filter has `learn(images, share)`, which returns the tensors that it keeps, and `apply(x, kept)`.
`RepairConfig.filter_NAME` is that share: how much of the clean set it may touch at all.
"""

from mmac.guard.filters import speckle, stripes

FILTERS = {"speckle": speckle, "stripes": stripes}
