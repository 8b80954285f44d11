"""The stages that build a guard from a model and its clean images."""
