"""The tutorials as they are written, and the installs that the manual offers."""

import os
import re
import shutil
import sys
import tomllib
import zipfile
from importlib.util import find_spec

import pytest

from commands import BIN, CHECKOUT, run

WITHOUT_STUDIES = """
import sys
sys.modules.update(dict.fromkeys(["ray", "mlflow", "optuna", "pandas", "matplotlib", "ruamel", "filelock"]))
from mmac_ray.cli.commands import run
run()
"""


def follow(tutorial, folder):
    script = "\n".join(re.findall(r"```sh\n(.*?)```", (CHECKOUT / "docs" / tutorial).read_text(), re.DOTALL))
    shutil.copytree(CHECKOUT / "examples", folder / "examples")
    return run("bash", "-ec", script, cwd=folder, env={"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}, timeout=1200)


@pytest.mark.slow
def test_the_first_tutorial(tmp_path):
    print(output := follow("tutorial-guard.md", tmp_path))
    assert "Likely backdoored, toward the class 7" in output
    success = {
        row: float(re.search(rf"^{row} +\S+ +\S+ +([\d.]+)%", output, re.MULTILINE)[1]) for row in ("original", "guard")
    }
    assert success["original"] > 95
    assert success["guard"] < 2
    assert re.search(r"label [^7], flagged True", output)


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("ray"), reason="needs the full install")
def test_the_second_tutorial(tmp_path):
    output = follow("tutorial-study.md", tmp_path)
    assert all(re.search(rf"^\| {name} \| 2 \|", output, re.MULTILINE) for name in ("TooSure", "MMDF"))
    assert (tmp_path / "runs/idea/tables/leaderboard.tex").is_file()


def test_the_guard_alone_asks_for_a_part_of_what_the_package_does():
    alone = {line for line in (CHECKOUT / "requirements-guard.txt").read_text().splitlines() if line[0] != "#"}
    full = set(tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["dependencies"])
    assert alone < full
    assert not any(line.startswith(("ray", "mlflow")) for line in alone)


def test_without_ray_the_command_starts_and_a_sweep_says_what_to_add():
    assert "--clean" in run(sys.executable, "-c", WITHOUT_STUDIES, "repair", "--help")
    assert "pip install ." in run(sys.executable, "-c", WITHOUT_STUDIES, "sweep", code=2)


@pytest.mark.slow
@pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="the machine has a GPU")
@pytest.mark.parametrize("vision", ["0.28.0+cpu", "0.28.0"])
def test_a_cpu_build_is_taken_only_if_both_parts_of_it_are_on_offer(vision, tmp_path):
    for name, version in (("torch", "2.13.0+cpu"), ("torch", "2.14.0"), ("torchvision", vision)):
        with zipfile.ZipFile(tmp_path / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
            files = {
                "METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n",
                "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
                "RECORD": "",
            }
            for file, content in files.items():
                wheel.writestr(f"{name}-{version}.dist-info/{file}", content)
    run(sys.executable, "-m", "venv", tmp_path / "env")
    offered = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(tmp_path), "PIP_CONFIG_FILE": os.devnull}
    run(tmp_path / "env/bin/python", CHECKOUT / "scripts/cpu_torch.py", env=offered)
    installed = run(tmp_path / "env/bin/python", "-m", "pip", "freeze").split()
    assert installed == (["torch==2.13.0+cpu", f"torchvision=={vision}"] if "+cpu" in vision else [])
