"""Studies from Python: running one, reading its results, and handing its trials to Ray Tune."""
