"""How every command ends on bad input."""

import errno
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer
from pydantic import ValidationError

from mmac.cli.output import printable
from mmac.core.errors import MMACError
from mmac.core.schema import explain


@contextmanager
def friendly() -> Iterator[None]:
    """Turn bad input and a failing disk into a message and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every terminal can show β, or a user's file names
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"Warning: {message}")
            yield
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (MMACError, ValidationError, OSError) as error:
        message = explain(error) if isinstance(error, ValidationError) else str(error)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            message = "The disk is full. Free some space, and run the same command again. A study goes on from there."
        elif isinstance(error, OSError):
            message += ". Check the path and its permissions."
        _tell(f"Error: {message}")
        raise typer.Exit(2) from None


def _tell(text: str) -> None:
    print(printable(text, lines=True), file=sys.stderr)
