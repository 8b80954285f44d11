"""`python -m mmac_ray` is the `mmac` command."""

from mmac_ray.cli.commands import run

run()
