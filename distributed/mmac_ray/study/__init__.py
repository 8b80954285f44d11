"""What to run: the schema, study files, search spaces, presets, the plan, and what a study reads from disk."""

from mmac.core.aliases import moved_names

__getattr__ = moved_names(__name__)
