"""MLflow: what each run holds, its delivery, and logged models."""

from mmac.core.aliases import moved_names

__getattr__ = moved_names(__name__)
