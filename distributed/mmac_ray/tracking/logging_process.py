"""Writing runs from a process of its own. MLflow's SQL store is Python, and would hold the driver's interpreter."""

import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # the new process imports MLflow only after it has begun to ignore Ctrl-C
    from mmac_ray.tracking.writing import Delivery


class LoggingProcess:
    """A pool of one process, which ends when the driver does."""

    def __init__(self, uri: str, database: Path | None = None) -> None:
        self.uri, self.database = uri, database
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_the_driver)
        # A spawned process would run the user's script again, which may call `mmac_ray.run` at its top level.
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            self.pid = self._pool.submit(os.getpid)
        finally:
            sys.modules["__main__"] = script

    def write(self, delivery: "Delivery") -> str:
        """Write a run there, and wait for its id."""
        return self._pool.submit(_write, self.uri, self.database, delivery).result()

    def close(self) -> None:
        """Finish the run in hand, and end the process."""
        self._pool.shutdown(cancel_futures=True)


def _follow_the_driver() -> None:
    """Leave Ctrl-C to the driver. If it is killed, stop at once, since a resumed one may be reading the store."""

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@cache
def _connections(uri: str, database: Path | None) -> tuple[Any, Any]:
    from mlflow import MlflowClient

    from mmac_ray.tracking.inserting import Inserter

    return MlflowClient(uri), database and Inserter(database)


def _write(uri: str, database: Path | None, delivery: "Delivery") -> str:
    from mmac_ray.tracking.writing import write_run

    client, inserter = _connections(uri, database)
    return write_run(client, delivery, inserter)
