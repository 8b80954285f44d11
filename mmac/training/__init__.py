"""The one training loop, for victims and for the defenses that fine-tune."""

from mmac.core.aliases import moved_names

__getattr__ = moved_names(__name__)
