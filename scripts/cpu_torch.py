"""On a machine with no GPU, install PyTorch's CPU build, which spares several GB, if one is on offer.

Run it with the new environment's Python. Where it installs nothing, the install that follows takes the usual build.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

NAMES = ("torch", "torchvision")
REQUIREMENTS = Path(__file__).parents[1] / "requirements-guard.txt"


def succeeds(*arguments: str) -> str | None:
    """What a module of this Python prints, or None if it fails."""
    quick = {"UV_HTTP_TIMEOUT": "30", "UV_HTTP_RETRIES": "1"}
    done = subprocess.run([sys.executable, "-m", *arguments], capture_output=True, text=True, env=quick | os.environ)
    return None if done.returncode else done.stdout


def from_pips_indexes(ranges: list[str]) -> bool:
    """A CPU build of torch works only with one of torchvision, so both must be there."""
    offers = [re.findall(r"[\d.]+\+cpu", succeeds("pip", "index", "versions", name) or "") for name in NAMES]
    pairs = ([f"torch=={torch}", f"torchvision=={vision}"] for torch in offers[0] for vision in offers[1])
    return any(succeeds("pip", "install", *pair, *ranges) is not None for pair in pairs)


def from_pytorchs_index(ranges: list[str]) -> bool:
    """uv knows where that is."""
    steps = (("pip", "install", "uv"), ("uv", "pip", "install", "--torch-backend=cpu", *ranges))
    return all(succeeds(*step) is not None for step in steps)


def main() -> None:
    """Only Linux's usual build carries CUDA."""
    if sys.platform != "linux" or shutil.which("nvidia-smi") or Path("/dev/kfd").exists():
        return
    ranges = [line for line in REQUIREMENTS.read_text().splitlines() if line.startswith(NAMES)]
    found = from_pips_indexes(ranges) or from_pytorchs_index(ranges)
    print("Installed PyTorch's CPU build." if found else "No CPU build of PyTorch is on offer; taking the usual one.")


if __name__ == "__main__":
    main()
