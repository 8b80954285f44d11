"""The student: a copy of the model that is retrained, under the bounds, to ignore distortions."""

from mmac.core.aliases import moved_names

__getattr__ = moved_names(__name__)
