"""What an engineer ships: the Guard, its calibration, its files and its export."""

from mmac.core.aliases import moved_names

__getattr__ = moved_names(__name__)
