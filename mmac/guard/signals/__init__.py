"""The guard's signals, one a file. Each scores an input, higher if it looks triggered.

A signal has `learn(seen)`, which returns the tensors that it keeps of the clean images, and `score(seen, kept)`.
`RepairConfig.signal_NAME` is its weight. A `CEILING` caps it, in spreads above the clean median.
"""

from mmac.guard.signals import eq4, features, means, peaks, student, texture

# Distances from the clean images. They are cheap to learn again, so each image can be scored without its own help.
DISTANCES = {"peaks": peaks, "means": means, "features": features, "texture": texture}
SIGNALS = {"student": student, "eq4": eq4} | DISTANCES
