"""An MLflow client in a process of its own. MLflow's SQL store is Python, and would hold the driver's interpreter."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mlflow import MlflowClient


class Clerk:
    """Makes each of a client's calls there, and waits for it. The process ends at a fault, and when this one does."""

    def __init__(self, uri: str) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", __file__, uri, str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for the driver, which finishes the run in hand
        )

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            assert self.process.stdin and self.process.stdout
            try:
                pickle.dump((method, arguments), self.process.stdin)
                self.process.stdin.flush()
                return pickle.load(self.process.stdout)
            except BaseException:  # or after an interruption, the next call would get this one's answer
                self.close()
                raise

        return call

    def close(self) -> None:
        """End the process, and wait until it has."""
        self.process.kill()
        with suppress(OSError), self.process:
            pass


def _serve(uri: str, driver: int) -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # whatever a library prints is no answer
    client = MlflowClient(uri)
    while True:
        method, arguments = pickle.load(sys.stdin.buffer)
        if os.getppid() != driver:  # it was killed, and a resumed one may already have read the store
            return
        pickle.dump(getattr(client, method)(*arguments), answers)
        answers.flush()


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
