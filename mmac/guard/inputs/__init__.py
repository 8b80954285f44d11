"""Checking the model and the clean images that a caller gives."""
