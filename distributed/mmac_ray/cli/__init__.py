"""The `mmac` command and sweep scripts: options, the driver's life, and what the terminal shows."""

from mmac.core.aliases import moved_names

__getattr__ = moved_names(__name__)
