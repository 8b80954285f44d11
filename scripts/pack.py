"""Pack the last commit, CIFAR-10 and the wheels that a PyTorch image lacks, for a GPU machine with no network.

The pack is one tar archive, cut into loads. There, `cat load-* | tar x` gives the folder mmac-pack, and
`sh mmac-pack/scripts/packed.sh` lists what it can run.

That machine needs Python 3.12 on x86-64 Linux, or the version given to --python. It also needs torch, torchvision,
NumPy, SciPy, scikit-learn, pandas, PyArrow, Pillow, safetensors, Jinja, Typer, Rich, filelock, psutil, pytest,
pytest-xdist and Hypothesis; --wheel NAME packs any that it lacks. Result files appear in mmac-pack/results. To run a
corrected copy of the code with the pack's packages and data, name its folder in CHECKOUT.
"""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from mmac.cli.errors import friendly
from mmac.core.errors import MMACError, first_line
from mmac.data.dataset import load_dataset
from mmac.data.spec import DatasetSpec

CHECKOUT = Path(__file__).parents[1]
ROOT = "mmac-pack"
LACKING = ("pydantic>=2.9.2,<3", "ruamel.yaml>=0.19,<0.20")
PLATFORMS = ("manylinux_2_28_x86_64", "manylinux2014_x86_64")


def output(*command: object) -> bytes:
    """Run a command in the checkout."""
    try:
        return subprocess.run([*map(str, command)], cwd=CHECKOUT, capture_output=True, check=True).stdout
    except subprocess.CalledProcessError as error:
        raise MMACError(f"Packing failed at `{' '.join(error.cmd)}`:\n{error.stderr.decode()[-1000:]}") from None
    except OSError as error:
        raise MMACError(f"Packing needs {command[0]} ({first_line(error)}). Install it.") from None


def assemble(folder: Path, data: Path, python: str, wheels: list[str]) -> None:
    """Fill the pack's folder. Its packages are installed already, so the other machine needs no pip."""
    with tarfile.open(fileobj=io.BytesIO(output("git", "archive", "HEAD"))) as commit:
        commit.extractall(folder, filter="data")
    (folder / "COMMIT").write_bytes(output("git", "rev-parse", "HEAD"))
    install = (sys.executable, "-m", "pip", "install", "--no-compile", "--target", folder / "packages")
    output(*install, "--no-deps", folder)  # for its metadata and its command. The checkout's code comes first
    platforms = [f"--platform={name}" for name in PLATFORMS]
    output(*install, "--only-binary=:all:", "--python-version", python, *platforms, *LACKING, *wheels)
    (folder / "data").mkdir()
    (folder / "data" / f"cifar10{''.join(data.suffixes) * data.is_file()}").symlink_to(data.resolve())


def main(
    data: Annotated[Path, typer.Option(help="CIFAR-10, in any form that a study reads.")],
    out: Annotated[Path, typer.Option(help="The folder for the loads.")] = Path("pack"),
    megabytes: Annotated[int, typer.Option(min=1, help="The most in one load.")] = 56,
    python: Annotated[str, typer.Option(help="The other machine's version.")] = "3.12",
    wheel: Annotated[list[str] | None, typer.Option(help="Another package that it lacks; repeatable.")] = None,
) -> None:
    """Write the loads."""
    with friendly(), tempfile.TemporaryDirectory(prefix="mmac-pack-") as scratch:
        if output("git", "status", "--porcelain", "--untracked-files=no"):
            raise MMACError("The checkout has changes, and results must name their commit. Commit them first.")
        load_dataset(DatasetSpec(name="cifar10", path=data))
        assemble(folder := Path(scratch, ROOT), data, python, wheel or [])
        with tarfile.open(whole := Path(scratch, "pack.tar"), "w", dereference=True) as archive:
            archive.add(folder, ROOT)
        out.mkdir(parents=True, exist_ok=True)
        for old in out.glob("load-[0-9][0-9][0-9]"):
            old.unlink()
        with whole.open("rb") as file:
            for number, load in enumerate(iter(lambda: file.read(megabytes * 10**6), b""), 1):
                (path := out / f"load-{number:03}").write_bytes(load)
                print(f"{path}: {len(load) / 1e6:.1f} MB")


if __name__ == "__main__":
    typer.run(main)
