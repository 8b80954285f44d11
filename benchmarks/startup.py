"""How soon the command answers."""

import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.measure import repeated, spread


def run(data: Path | None) -> None:
    """Time the help, and the refusal of an invalid study."""
    for arguments in (["--help"], ["sweep", "--set", "repair.pi=2"]):
        command = partial(subprocess.run, [Path(sys.executable).with_name("mmac"), *arguments], capture_output=True)
        print(f"  mmac {' '.join(arguments)}: {spread(repeated(command, 7))}")
