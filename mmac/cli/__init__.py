"""The commands that guard a user's own model. They import torch only once the options are known to be valid."""

from mmac.core.aliases import moved_names

__getattr__ = moved_names(__name__)
