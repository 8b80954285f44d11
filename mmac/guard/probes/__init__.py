"""Experiments on the suspect model, which tell the student what to unlearn and point to a target class."""
