import shutil
from types import SimpleNamespace

import pytest
from filelock import FileLock

from commands import BIN, run
from folders import ONE_WORKER, entries


@pytest.fixture(scope="session")
def built_in(common):
    """The built-in study, run once as `make run` does. Where strace exists, its network calls are logged."""
    home = common / "built-in"
    log, output, folder = home / "network.log", home / "output", home / "runs" / "digits"
    traced = ["strace", "-f", "--seccomp-bpf", "-qq", "-e", "trace=connect,bind", "-o", log]
    with FileLock(common / "built-in.lock"):
        if not output.exists():
            home.mkdir(exist_ok=True)
            output.write_text(run(*(traced if shutil.which("strace") else []), BIN / "mmac", "sweep", cwd=home))
    # With these options one worker runs the same trials, and a test starts fewer processes.
    alone = [*ONE_WORKER, "--set", f"search.parallel={2 * entries(folder, 'plans')['workers']['trial']}"]
    return SimpleNamespace(folder=folder, output=output.read_text(), network=log, alone=alone)


@pytest.fixture
def finished(built_in, tmp_path):
    """A copy of that study's folder, to change."""
    return shutil.copytree(built_in.folder, tmp_path / "moved é 100%")
