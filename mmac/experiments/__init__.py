"""Victims, the exam and its metrics: all that knows both the attack and the defense."""
