"""The guard's signals. Each scores an input, higher if it looks triggered; `base` has the interface.

`RepairConfig.signal_NAME` is a signal's weight.
"""

from mmac.guard.signals.base import Signal
from mmac.guard.signals.mahalanobis import FeatureDistance, MeanDistance, PeakDistance
from mmac.guard.signals.margin_drop import BoundedMarginDrop, StudentMarginDrop
from mmac.guard.signals.patch_statistics import TextureDistance
from mmac.guard.signals.trigger_likeness import TriggerLikeness
from mmac.guard.signals.variance import ExcessVariance

# Distances from the clean images. They are cheap to fit again, so each image can be scored out of fold.
DISTANCES: dict[str, type[Signal]] = {
    "peaks": PeakDistance,
    "means": MeanDistance,
    "features": FeatureDistance,
    "texture": TextureDistance,
}
MARGIN_DROPS: dict[str, type[Signal]] = {"student": StudentMarginDrop, "eq4": BoundedMarginDrop}
SIGNALS: dict[str, type[Signal]] = {**MARGIN_DROPS, **DISTANCES, "trigger": TriggerLikeness, "variance": ExcessVariance}
