import shutil
from types import SimpleNamespace

import pytest

from commands import BIN, run


@pytest.fixture(scope="session")
def built_in(tmp_path_factory):
    """The built-in study, run as `make run` does. Where strace exists, its network calls are logged."""
    folder = tmp_path_factory.mktemp("built-in")
    log = folder / "network.log"
    traced = ["strace", "-f", "--seccomp-bpf", "-qq", "-e", "trace=connect,bind", "-o", log]
    output = run(*(traced if shutil.which("strace") else []), BIN / "mmac", "sweep", cwd=folder)
    return SimpleNamespace(folder=folder / "runs" / "digits", output=output, network=log)


@pytest.fixture
def finished(built_in, tmp_path):
    """A copy of that study's folder, to change."""
    return shutil.copytree(built_in.folder, tmp_path / "moved é 100%")
