"""`mmac_ray.run`."""

from pathlib import Path

from rich.console import Console

from mmac_ray.api.results import Results
from mmac_ray.cli.launch import announce, prepare
from mmac_ray.execution.cluster import choose_address
from mmac_ray.study.schema import Study


def run(study: Study, out: str | Path | None = None, address: str | None = None, new_search: bool = False) -> Results:
    """Run, resume or extend a study, and return its results. It reads no command line, and works in a notebook.

    Work that fails is listed in `Results.failures`. After a KeyboardInterrupt, the same call resumes.

    Args:
        study: What to run.
        out: The study's folder; runs/NAME by default.
        address: A Ray cluster, as HOST:PORT or auto. By default it is the Ray that this process is connected to, or
            else RAY_ADDRESS, or else an embedded Ray that ends with the call.
        new_search: If the folder's study has changed, search again on all of its victims.

    Raises:
        MMACError: The study is invalid, or the folder holds one that it does not extend.
    """
    from mmac_ray.cli.driver import drive

    folder, address = Path(out or Path("runs", study.name)).expanduser(), choose_address(address)
    drive(prepare(announce(study, folder, new_search), folder), folder, address, Console(force_jupyter=False))
    return Results([folder])
