"""Filters on the student's input. Each takes out of an image what no clean one has; `base` has the interface.

`RepairConfig.filter_NAME` is the share of the clean set that a filter may touch at all.
"""

from mmac.guard.filters.base import Filter
from mmac.guard.filters.notch import NotchFilter
from mmac.guard.filters.wiener import WienerFilter

FILTERS: dict[str, type[Filter]] = {"speckle": WienerFilter, "stripes": NotchFilter}
